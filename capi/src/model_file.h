// A model file on disk, checked against the model contract. Mirrors cdedge/model/model_file.py.
#pragma once

#include <string>

#include "manifest.h"

namespace cdedge {

struct ModelFile {
    std::string path;
    Manifest manifest;
    bool is_plan;         // TensorRT's, rather than ONNX
    size_t content_hash;  // of the ONNX file, or of a plan's manifest, which holds the plan's own digest
};

ModelFile open_model_file(std::string const& path);
ModelFile parse_onnx(std::string_view content, std::string const& path);

bool is_file(std::string const& path);
std::string read_model_bytes(std::string const& path, int64_t largest = INT32_MAX);  // protobuf's own limit

}  // namespace cdedge
