// A model file on disk, checked against the model contract. Mirrors cdedge/model/model_file.py.
#pragma once

#include <string>

#include "manifest.h"

namespace cdedge {

struct ModelFile {
    std::string path;
    Manifest manifest;
    bool is_plan;  // TensorRT's, rather than ONNX
};

ModelFile open_model_file(std::string const& path);

bool is_file(std::string const& path);
std::string read_model_bytes(std::string const& path);

}  // namespace cdedge
