#include "block.h"

#include <ucontext.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>
#include <vector>

extern "C" {  // null, except in a program with ThreadSanitizer
[[gnu::weak]] void* __tsan_get_current_fiber();
[[gnu::weak]] void* __tsan_create_fiber(unsigned flags);
[[gnu::weak]] void __tsan_switch_to_fiber(void* fiber, unsigned flags);
[[gnu::weak]] void __tsan_acquire(void* address);
[[gnu::weak]] void __tsan_release(void* address);
}

uint3 threadIdx, blockIdx;

namespace host {

int droppedBarrier = -1;

namespace {

constexpr unsigned kMaxThreads = 256;
constexpr unsigned kWithoutOrdering = 1;  // __tsan_switch_to_fiber_no_sync

struct Fiber {
    ucontext_t context;
    void* sanitizerState;
    Fiber* next;  // in the list of those ready, or of those at one meeting
    uint3 thread, block;
    int barriers, exchanges;
    uint64_t noted;  // a hash of the values given to requireUniform
};

struct Meeting {
    Fiber* waiting;
    unsigned arrived, round;
    // Two take turns. With one, a thread that wakes late would be ordered after those already at the next round.
    char tokens[2];
};

struct Warp {
    Meeting meeting;
    float values[2][2][kSide * kSide];  // for two exchanges in turn: the left tile, or one value a lane; the right tile
};

Fiber fibers[kMaxThreads], launcher, *running = &launcher, *ready;
alignas(16) char stacks[kMaxThreads][1 << 16];
Warp warps[kMaxThreads / kWarp];
Meeting barrier, blockBoundary;

struct {
    dim3 grid;
    unsigned threads;
    void (*kernel)(void const*);
    void const* argument;
    std::vector<unsigned> blocks;
} launch;

auto const places = [] {
    std::array<std::array<int, kSide * kSide>, 3> orders;
    std::mt19937 random(1);
    for (auto& order : orders) {
        std::iota(order.begin(), order.end(), 0);
        std::shuffle(order.begin(), order.end(), random);
    }
    return orders;
}();

void push(Fiber*& list, Fiber* fiber) {
    fiber->next = list;
    list = fiber;
}

// Not by swapcontext, which AddressSanitizer answers by no longer watching the stack.
void runAnother() {
    if (!ready) fail("threads wait at different barriers or warp operations");
    volatile bool isBack = false;
    getcontext(&running->context);
    if (isBack) return;
    isBack = true;
    running = ready;
    ready = ready->next;
    threadIdx = running->thread;
    blockIdx = running->block;
    if (__tsan_switch_to_fiber) __tsan_switch_to_fiber(running->sanitizerState, kWithoutOrdering);
    setcontext(&running->context);
}

// Waits for `count` fibers. Those from `first`, `lanes` of them, must agree within each warp on what they noted.
void meet(Meeting& meeting, unsigned count, unsigned first, unsigned lanes) {
    if (++meeting.arrived < count) {
        push(meeting.waiting, running);
        return runAnother();
    }
    for (unsigned thread = first; thread < first + lanes; ++thread) {
        if (fibers[thread].noted != fibers[thread / kWarp * kWarp].noted) fail("a warp's lanes made different calls");
    }
    meeting.arrived = 0;
    ++meeting.round;
    while (Fiber* const fiber = meeting.waiting) {
        meeting.waiting = fiber->next;
        push(ready, fiber);
    }
}

void meetInOrder(Meeting& meeting, unsigned count) {
    void* const token = &meeting.tokens[meeting.round % 2];
    if (__tsan_release) __tsan_release(token);
    meet(meeting, count, 0, launch.threads);
    if (__tsan_acquire) __tsan_acquire(token);
}

// Each lane writes to the warp's values, and gets them back once all have.
template <typename Write>
auto const& exchange(Write write) {
    unsigned const warp = threadIdx.x / kWarp;
    auto& values = warps[warp].values[running->exchanges++ % 2];
    write(values);
    meet(warps[warp].meeting, kWarp, warp * kWarp, kWarp);
    return values;
}

// The launcher joins the threads at each block's boundary, which orders its own reads and writes with theirs.
void runBlocks() {
    dim3 const grid = launch.grid;
    for (unsigned block : launch.blocks) {
        meetInOrder(blockBoundary, launch.threads + 1);
        if (running == &launcher) continue;
        blockIdx = running->block = {block % grid.x, block / grid.x % grid.y, block / (grid.x * grid.y)};
        running->barriers = 0;
        launch.kernel(launch.argument);
    }
    meetInOrder(blockBoundary, launch.threads + 1);
    if (running != &launcher) runAnother();
}

}  // namespace

void fail(char const* rule) {
    std::fprintf(stderr, "Undefined on a GPU: %s\n", rule);
    std::_Exit(1);
}

void runGrid(dim3 grid, unsigned threads, void (*kernel)(void const*), void const* argument) {
    if (threads > kMaxThreads || threads % kWarp != 0) fail("the host runs whole warps, of at most 256 threads");
    launch = {grid, threads, kernel, argument, std::vector<unsigned>(grid.x * grid.y * grid.z)};
    std::iota(launch.blocks.begin(), launch.blocks.end(), 0);
    std::shuffle(launch.blocks.begin(), launch.blocks.end(), std::mt19937(2));
    if (__tsan_get_current_fiber) launcher.sanitizerState = __tsan_get_current_fiber();
    ready = nullptr;
    for (unsigned thread = 0; thread < threads; ++thread) {
        Fiber& fiber = fibers[thread];
        if (__tsan_create_fiber && !fiber.sanitizerState) fiber.sanitizerState = __tsan_create_fiber(0);
        fiber.thread = {thread, 0, 0};
        getcontext(&fiber.context);
        fiber.context.uc_stack = {stacks[thread], 0, sizeof stacks[thread]};
        makecontext(&fiber.context, runBlocks, 0);
        push(ready, &fiber);
    }
    runBlocks();
}

void waitForBlock() {
    if (running->barriers++ != droppedBarrier) meetInOrder(barrier, launch.threads);
}

void requireUniform(uint64_t value) { running->noted = (running->noted + value + 1) * 0x9e3779b97f4a7c15; }

float valueOfLane(float own, unsigned lane) {
    requireUniform(0);
    return exchange([&](auto& values) { values[kLeft][threadIdx.x % kWarp] = own; })[kLeft][lane];
}

int placeInTile(Role role, int index) { return places[role][threadIdx.x % kWarp * kLaneShare + index]; }

void multiplyTiles(float* sums, float const* left, float const* right) {
    auto const& tiles = exchange([&](auto& values) {
        for (int i = 0; i < kLaneShare; ++i) {
            values[kLeft][placeInTile(kLeft, i)] = left[i];
            values[kRight][placeInTile(kRight, i)] = right[i];
        }
    });
    for (int i = 0; i < kLaneShare; ++i) {
        int const row = placeInTile(kSum, i) / kSide, column = placeInTile(kSum, i) % kSide;
        for (int k = 0; k < kSide; ++k) sums[i] += tiles[kLeft][row * kSide + k] * tiles[kRight][k * kSide + column];
    }
}

}  // namespace host
