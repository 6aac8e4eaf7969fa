// Runs the kernels on the CPU against float64. With arguments, makes a fault that has to be caught: see `makeFault`.
#include <cstdio>
#include <string>

#include "cuda_on_host.h"
#include "kernels.h"
#include "mma.h"
#include "problem.h"

namespace {

using cdedge::AttentionShape;
using cdedge::Layout;
using cdedge::Precision;

constexpr int kOrin = 16;  // multiprocessors

struct Case {
    char const* name;
    AttentionShape shape;  // batch, heads, queries, keys, keyDepth, valueDepth, biasHeads
    float spread = 1.0f;
    int multiprocessors = 0;  // to be filled; with more, a block takes fewer queries
};

Case const kTensorCoreCases[] = {
    {"ltmffnet stage 1", kStages[0]},
    {"ltmffnet stage 2", kStages[1]},
    {"ltmffnet stage 3", kStages[2]},
    {"ltmffnet stage 4", kStages[3]},
    {"32 queries a block", {1, 2, 64, 64, 23, 46, 2}, 1.0f, 1},
    {"16 queries a block", {2, 2, 40, 64, 23, 46, 2}, 1.0f, kOrin},
    {"one of everything", {1, 1, 1, 1, 1, 1, 1}},
    {"one past each edge", {2, 3, 65, 17, 17, 17, 3}},
    {"one short of each edge", {2, 2, 63, 63, 31, 63, 2}},
    {"whole tiles", {2, 2, 64, 64, 32, 64, 1}},
    {"heads that a wide load would push off the tile", {1, 8, 20, 56, 31, 62, 8}},
    {"several heads in one load", {1, 8, 9, 49, 3, 1, 1}},
    {"scores past FP16's range", {1, 4, 40, 64, 23, 46, 1}, 300.0f},
    {"too deep for tensor cores", {1, 2, 5, 7, 33, 65, 2}},
};

Case const kScalarCases[] = {
    {"ltmffnet's depths", {2, 2, 64, 64, 23, 46, 2}},
    {"one of everything", {1, 1, 1, 1, 1, 1, 1}},
    {"one past each edge", {2, 2, 129, 33, 33, 33, 2}},
    {"one short of each edge", {1, 2, 127, 63, 31, 31, 2}},
    {"whole slices", {1, 1, 128, 32, 64, 64, 1}},
    {"shared bias, deep heads", {3, 2, 5, 7, 70, 100, 1}},
    {"scores past FP16's range", {1, 1, 40, 64, 23, 46, 1}, 300.0f},
};

constexpr AttentionShape kRefused[] = {
    {1, 1, 8, 65, 8, 8, 1},      {1, 1, 8, 0, 8, 8, 1},       {0, 1, 8, 8, 8, 8, 1},
    {1, 4, 8, 8, 8, 8, 2},       {1, 1, 8, 8, -1, 8, 1},      {1, 65536, 8, 8, 8, 8, 1},
    {1, 1, 1 << 23, 8, 8, 8, 1}, {1, 1, 8, 8, 8, 1 << 20, 1}, {1, 1024, 8, 8, 1 << 14, 8, 1},
};

int failures = 0;

void require(bool holds, char const* name) {
    if (!holds) std::printf("FAIL %s\n", name);
    failures += !holds;
}

template <typename T>
void judge(char const* name, Problem<T> const& problem) {
    double const error = problem.error();
    std::printf("fp%zu by %s, %s: error %.1e\n", 8 * sizeof(T), problem.layout == Layout::kHeads ? "heads" : "tokens",
                name, error);
    require(error <= problem.tolerance(), name);
}

template <typename T>
void run(char const* name, Problem<T> problem) {
    require(cdedge::launchAttention(problem.job(), problem.kPrecision, nullptr) == cudaSuccess, name);
    judge(name, problem);
}

// Leaves NaN all over shared memory, for the next launch to trip on wherever it forgets to pad.
void soilSharedMemory() {
    static Problem<__half> problem({1, 1, 64, 64, 32, 64, 1}, Layout::kTokens);
    for (auto* tensor : {&problem.query, &problem.key, &problem.value}) tensor->assign(tensor->size(), __half(NAN));
    host::multiprocessors = 0;
    cdedge::launchAttention(problem.job(), Precision::kHalf, nullptr);
}

void oneHeadsNanStaysInIt() {
    Problem<__half> problem({1, 8, 16, 64, 23, 46, 8}, Layout::kTokens);
    for (int token = 0; token < 16; ++token) {
        for (int head : {1, 4}) {
            std::fill_n(&problem.query[problem.start(head, token, 16, 23)], 23, __half(NAN));
            std::fill_n(&problem.key[problem.start(head, token, 64, 23)], 23, __half(NAN));
            std::fill_n(&problem.value[problem.start(head, token, 64, 46)], 46, __half(NAN));
        }
    }
    run("NaN in other heads", problem);
}

void maskedKeys() {
    Problem<__half> problem({1, 2, 16, 64, 23, 46, 1}, Layout::kTokens);
    for (size_t i = 0; i < problem.bias.size(); ++i) {
        if (i % 64 < 24) problem.bias[i] = __half(-INFINITY);
    }
    run("keys masked by the bias", problem);
}

// Each tensor in turn starts two bytes past a boundary. UndefinedBehaviorSanitizer would report a wide access to it.
void misalignedTensors() {
    for (int which = 0; which < 5; ++which) {
        Problem<__half> problem({1, 1, 16, 16, 16, 16, 1}, Layout::kTokens);
        std::vector<__half>* const tensors[] = {&problem.query, &problem.key, &problem.value, &problem.bias,
                                                &problem.out};
        tensors[which]->insert(tensors[which]->begin(), __half(NAN));
        auto const at = [&](int index) { return tensors[index]->data() + (index == which); };
        cdedge::launchAttention({problem.shape, problem.scale, at(0), at(1), at(2), at(3), at(4), Layout::kTokens},
                                Precision::kHalf, nullptr);
        tensors[which]->erase(tensors[which]->begin());
        judge("a misaligned tensor", problem);
    }
}

void everyStageFillsAnOrinAtBatch4() {
    using namespace cdedge::tensor_cores;
    for (AttentionShape shape : kStages) {
        shape.batch = 4;
        require(takes({shape, 1.0f, {}, {}, {}, {}, {}, Layout::kTokens}, Precision::kHalf), "runs on tensor cores");
        require(cdedge::blockCount(shape, queriesPerBlock(shape, kOrin)) >= kOrin * kResidentBlocks, "fills an Orin");
    }
}

void breakWmmaRule(std::string rule) {
    using namespace nvcuda::wmma;
    alignas(32) static __half tile[32 * 32];
    fragment<matrix_a, 16, 16, 16, __half, row_major> a{};
    fragment<matrix_b, 16, 16, 16, __half, row_major> b{};
    Sums sums{};
    int const start = rule == "alignment" ? 8 : rule == "uniformity" ? threadIdx.x / 16 * 16 : 0;
    load_matrix_sync(a, tile + start, rule == "stride" ? 20 : 16);
    if (rule != "divergence" || threadIdx.x > 0) mma_sync(sums, a, b, sums);
}

// drop-barrier KERNEL N | short-bias KERNEL | wmma RULE, where KERNEL is `scalar` or `tensor_core`.
void makeFault(std::vector<std::string> const& words) {
    if (words[0] == "wmma") {
        cudaLaunchConfig_t config{};
        config.gridDim = dim3(1);
        config.blockDim = dim3(host::kWarp);
        cudaLaunchKernelEx(&config, breakWmmaRule, words.at(1));
        return;
    }
    Problem<__half> problem({1, 1, 64, 64, 23, 46, 1}, words.at(1) == "scalar" ? Layout::kHeads : Layout::kTokens);
    if (words[0] == "drop-barrier") {
        host::droppedBarrier = std::stoi(words.at(2));
    } else {
        problem.bias = std::vector<__half>(problem.bias.size() - 1);
    }
    cdedge::launchAttention(problem.job(), problem.kPrecision, nullptr);
}

}  // namespace

int main(int argc, char** argv) {
    if (argc > 1) {
        makeFault({argv + 1, argv + argc});
        return 0;
    }
    for (Case const& each : kTensorCoreCases) {
        if (each.shape.queries % 64 != 0) soilSharedMemory();
        host::multiprocessors = each.multiprocessors;
        run(each.name, Problem<__half>(each.shape, Layout::kTokens, each.spread));
    }
    oneHeadsNanStaysInIt();
    maskedKeys();
    misalignedTensors();
    everyStageFillsAnOrinAtBatch4();
    for (Case const& each : kScalarCases) {
        run(each.name, Problem<float>(each.shape, Layout::kTokens, each.spread));
        run(each.name, Problem<__half>(each.shape, Layout::kHeads, each.spread));
    }
    run("the other layout", Problem<float>({2, 2, 9, 33, 33, 33, 2}, Layout::kHeads));
    for (AttentionShape const& shape : kRefused) {
        cdedge::Attention const job{shape, 1.0f, nullptr, nullptr, nullptr, nullptr, nullptr};
        require(cdedge::launchAttention(job, Precision::kFloat, nullptr) == cudaErrorInvalidValue, "a bad shape");
    }
    return failures > 0;
}
