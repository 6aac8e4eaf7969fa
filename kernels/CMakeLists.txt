# The fused attention kernels and their TensorRT plugin, libcdedge_attention.so. See docs/plugin.md.
cmake_minimum_required(VERSION 3.22)

set(architectures_given "${CMAKE_CUDA_ARCHITECTURES}$ENV{CUDAARCHS}")
project(cdedge_kernels LANGUAGES CXX CUDA)

option(BUILD_TESTING "Build the tests, which need no GPU, and the benchmark" ON)
find_path(TENSORRT_INCLUDE_DIR NvInferRuntime.h PATHS /usr/local/tensorrt/include DOC "TensorRT's headers")

# Turing, Ampere, Orin, Ada and, from CUDA 13, Thor.
set(supported_architectures 75 86 87 89)
if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 13)
  list(APPEND supported_architectures 110)
endif()
if(NOT architectures_given)
  set(CMAKE_CUDA_ARCHITECTURES "${supported_architectures}" CACHE STRING "CUDA architectures" FORCE)
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
include_directories(attention plugin)
include_directories(SYSTEM ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})

add_library(attention OBJECT attention/attention.cpp attention/scalar_kernel.cu attention/tensor_core_kernel.cu)
set_target_properties(attention PROPERTIES POSITION_INDEPENDENT_CODE ON)

if(EXISTS "${TENSORRT_INCLUDE_DIR}/NvInferRuntime.h")
  add_library(cdedge_attention MODULE plugin/attention_plugin.cpp $<TARGET_OBJECTS:attention>)
  target_include_directories(cdedge_attention SYSTEM PRIVATE ${TENSORRT_INCLUDE_DIR})
  # It needs no libnvinfer, and keeps its static CUDA runtime to itself.
  target_link_options(cdedge_attention PRIVATE LINKER:--no-undefined LINKER:--exclude-libs,ALL)
  install(TARGETS cdedge_attention DESTINATION lib)
elseif(BUILD_TESTING AND NOT TENSORRT_INCLUDE_DIR)
  message(STATUS "Skipping the plugin: set TENSORRT_INCLUDE_DIR to TensorRT's headers")
else()
  message(FATAL_ERROR "NvInferRuntime.h was not found: set TENSORRT_INCLUDE_DIR to TensorRT's headers")
endif()

if(BUILD_TESTING)
  add_executable(attention_benchmark benchmark/attention_benchmark.cpp $<TARGET_OBJECTS:attention>)
  target_include_directories(attention_benchmark PRIVATE tests)
  enable_testing()
  add_subdirectory(tests)
endif()
