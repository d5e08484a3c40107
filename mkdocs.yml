site_name: keras_l0
site_dir: build/site
use_directory_urls: false  # So that the built site opens from a folder too.
exclude_docs: "*.py"
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme: readthedocs
plugins: [search]

nav:
  - README.md
  - Tutorials:
      - tutorials/tflite.md
      - tutorials/gpu.md
      - tutorials/microcontroller.md
  - Guides:
      - guides/choosing.md
      - guides/compress.md
      - guides/by-hand.md
      - guides/budgets.md
      - guides/no-training.md
      - guides/neurons.md
      - guides/checkpoints.md
      - guides/custom-loop.md
      - guides/loading.md
      - guides/phone.md
      - guides/tflite-micro.md
      - guides/c.md
      - guides/boards.md
      - guides/int8.md
      - guides/streaming.md
      - guides/command-line.md
      - guides/tfmot.md
  - Reference:
      - reference/api.md
      - reference/layers.md
      - reference/support.md
      - reference/data.md
  - Measurements:
      - results.md
      - paper.md
  - How it works:
      - internals/recipe.md
      - internals/cuts.md
      - internals/budgets.md
      - internals/export.md
      - internals/c.md
      - internals/loading.md
      - architecture.md
      - internals/c-compiler.md
