// The kernels' own source, built for the CPU, with what it calls of the CUDA runtime.
#include "cuda_on_host.h"

#include "attention.cpp"
#include "scalar_kernel.cu"
#include "tensor_core_kernel.cu"

cudaError_t cudaGetDevice(int* device) {
    *device = 0;
    return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
    *value = host::multiprocessors;
    return attribute == cudaDevAttrMultiProcessorCount ? cudaSuccess : cudaErrorInvalidValue;
}

char const* cudaGetErrorString(cudaError_t) { return "a CUDA error"; }
