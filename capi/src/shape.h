// The size of an image, in pixels.
#pragma once

#include <cstdint>

namespace cdedge {

constexpr int64_t kChannels = 3;

struct Shape {
    int64_t height, width;

    int64_t pixels() const { return height * width; }
    bool operator==(Shape const& other) const { return height == other.height && width == other.width; }
};

}  // namespace cdedge
