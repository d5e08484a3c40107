import sys

from keras_l0.cli import main

sys.exit(main())
