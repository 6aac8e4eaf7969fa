// A CUDA block's threads as fibers, which take turns on one real thread.
//
// block.cpp is built without sanitizers, and tells ThreadSanitizer of no order but that of barriers. So shuffles and
// matrix products pass values between threads without hiding a race, as CUDA promises no order of them either.
#pragma once

#include <cuda_runtime_api.h>

#include <cstdint>

extern uint3 threadIdx, blockIdx;

namespace host {

constexpr int kWarp = 32;
constexpr int kSide = 16;                           // of a WMMA tile
constexpr int kLaneShare = kSide * kSide / kWarp;   // a lane's elements of one

enum Role { kLeft, kRight, kSum };

extern int droppedBarrier;  // the tests drop one, to show that a missing barrier would be caught

[[noreturn]] void fail(char const* rule);

// Calls `kernel(argument)` for each thread of each block. Blocks run one by one, in a shuffled order.
void runGrid(dim3 grid, unsigned threads, void (*kernel)(void const*), void const* argument);

void waitForBlock();

// Notes a value that every lane of this warp must note too, in the same order.
void requireUniform(uint64_t value);

float valueOfLane(float own, unsigned lane);

// Where this lane's element `index` lies in its tile, as row x 16 + column. Each role has its own scrambled order.
int placeInTile(Role role, int index);

// sums += left x right, given this lane's share of each.
void multiplyTiles(float* sums, float const* left, float const* right);

}  // namespace host
