// A model's reference answers. Mirrors cdedge/model/probe.py and answers.py, which explain them.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "shape.h"

namespace cdedge {

struct Patch {
    int64_t dates, top, left, height, width;
    uint8_t colour[kChannels];
};

struct Probe {
    int64_t period = 0, seed = 0;
    std::vector<Patch> patches;

    // Fills N x H x W x 3 of each date with the numbered tiles.
    void draw(std::vector<int64_t> const& tiles, Shape window, uint8_t* pre, uint8_t* post) const;
};

struct Sheet {
    Shape size{};
    int64_t cell = 0;
    double low = 0, high = 0, tolerance = 0, stretched_tolerance = 0;
    std::optional<int64_t> reach;  // in cells
    std::vector<uint8_t> levels;   // tiles x rows x columns, from `low` at 0 to `high` at 255

    Shape cells() const { return {size.height / cell, size.width / cell}; }
    std::vector<int64_t> tiles(int64_t count, int64_t first) const;

    // The mean difference from the answers in the worst block of one tile's output; NaN if it holds any.
    double error(float const* probability, Shape window, int64_t tile, int64_t period) const;
    double limit(Shape window) const { return window == size ? tolerance : stretched_tolerance; }
};

struct Answers {
    Probe probe;
    std::vector<Sheet> sheets;  // none for a model that carries no answers

    Sheet const* sheet_for(Shape window) const;
};

}  // namespace cdedge
