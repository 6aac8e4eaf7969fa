// Stands in for CUDA's mma.h, for 16 x 16 x 16 tiles of FP16 with FP32 sums. Each lane holds eight elements of a tile,
// in a scrambled order, and a call that breaks one of WMMA's rules ends the program.
#pragma once

#include <cuda_fp16.h>

#include <type_traits>

#include "block.h"

namespace nvcuda::wmma {

using matrix_a = std::integral_constant<host::Role, host::kLeft>;
using matrix_b = std::integral_constant<host::Role, host::kRight>;
using accumulator = std::integral_constant<host::Role, host::kSum>;
struct row_major;
struct col_major;
enum layout_t { mem_row_major, mem_col_major };

template <typename Use, int M, int N, int K, typename T, typename Order = void>
struct fragment {
    static_assert(M == host::kSide && N == host::kSide && K == host::kSide);
    static_assert(std::is_same_v<T, std::conditional_t<Use::value == host::kSum, float, __half>>);
    float x[host::kLaneShare];
};

using Sums = fragment<accumulator, 16, 16, 16, float>;

template <typename T>
void checkTile(T const* tile, unsigned stride) {
    if (reinterpret_cast<uintptr_t>(tile) % 32 != 0) host::fail("a WMMA tile must be aligned to 32 bytes");
    if (stride * sizeof(T) % 16 != 0) host::fail("a WMMA stride must be a multiple of 16 bytes");
    host::requireUniform(reinterpret_cast<uintptr_t>(tile));
    host::requireUniform(stride);
}

inline int offsetInTile(host::Role role, int index, unsigned stride, bool isByRows) {
    int const place = host::placeInTile(role, index), row = place / host::kSide, column = place % host::kSide;
    return isByRows ? row * stride + column : column * stride + row;
}

inline void fill_fragment(Sums& sums, float value) {
    for (float& element : sums.x) element = value;
}

template <typename Use, typename Order>
void load_matrix_sync(fragment<Use, 16, 16, 16, __half, Order>& to, __half const* tile, unsigned stride) {
    checkTile(tile, stride);
    // As integers: GCC's ThreadSanitizer does not see a struct that is read straight into a call.
    auto const* const bits = reinterpret_cast<uint16_t const*>(tile);
    for (int i = 0; i < host::kLaneShare; ++i) {
        __half_raw const element{bits[offsetInTile(Use::value, i, stride, std::is_same_v<Order, row_major>)]};
        to.x[i] = __half2float(element);
    }
}

inline void store_matrix_sync(float* tile, Sums const& sums, unsigned stride, layout_t order) {
    checkTile(tile, stride);
    for (int i = 0; i < host::kLaneShare; ++i) {
        tile[offsetInTile(host::kSum, i, stride, order == mem_row_major)] = sums.x[i];
    }
}

template <typename LeftOrder, typename RightOrder>
void mma_sync(Sums& result, fragment<matrix_a, 16, 16, 16, __half, LeftOrder> const& left,
              fragment<matrix_b, 16, 16, 16, __half, RightOrder> const& right, Sums const& start) {
    result = start;
    host::multiplyTiles(result.x, left.x, right.x);
}

}  // namespace nvcuda::wmma
