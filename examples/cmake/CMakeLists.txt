# Builds model.c from keras_l0 as a library, and a program that checks it:
#
#     cmake -S examples/cmake -B build -DMODEL_DIR=.
#     cmake --build build
#     ctest --test-dir build
#
# For a board, add your toolchain file with --toolchain, and link `model` into your own firmware.
cmake_minimum_required(VERSION 3.16)
project(keras_l0_model C)
set(MODEL_DIR "${CMAKE_CURRENT_SOURCE_DIR}" CACHE PATH "The folder with model.c and model.h")

add_library(model STATIC "${MODEL_DIR}/model.c")
target_include_directories(model PUBLIC "${MODEL_DIR}")
target_compile_features(model PUBLIC c_std_99)
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
  # The report's figures are for -O2. With sections, the linker can drop what is never called.
  target_compile_options(model PRIVATE -O2 -ffunction-sections)
endif()

if(NOT CMAKE_CROSSCOMPILING)
  add_executable(check check.c)
  target_link_libraries(check PRIVATE model)
  enable_testing()
  add_test(NAME self_test COMMAND check)
endif()
