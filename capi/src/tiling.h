// Tile geometry. Mirrors cdedge/inference/tiling.py, which explains it.
#pragma once

#include <cstdint>

#include "manifest.h"
#include "shape.h"

namespace cdedge {

// Ends are excluded.
struct Box {
    int64_t top, left, bottom, right;

    Shape shape() const { return {bottom - top, right - left}; }
};

struct Tile {
    Box window;  // what the model sees
    Box core;    // what is kept
};

struct Tiling {
    int64_t core, margin, multiple;
    bool fixed;  // the model takes one window size only

    // `tile` is the core's side, rounded up to what the model takes; 0 for the default.
    static Tiling for_model(Manifest const& manifest, int64_t tile);

    // The side of the largest window.
    int64_t window() const { return fixed ? multiple : core + 2 * margin; }

    // Tiles are numbered row by row, and never listed: a scene may have too many.
    int64_t count(Shape scene) const;
    Tile tile(Shape scene, int64_t index) const;
};

}  // namespace cdedge
