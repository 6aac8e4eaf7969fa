#include "model_file.h"

#include <strings.h>
#include <sys/stat.h>

#include <cerrno>
#include <cstdio>
#include <memory>
#include <system_error>

#include "error.h"
#include "onnx_header.h"

namespace cdedge {
namespace {

bool has_suffix(std::string const& path, std::string_view suffix) {
    return path.size() > suffix.size() && strcasecmp(&path[path.size() - suffix.size()], suffix.data()) == 0;
}

// Checks the inputs and output, and takes a fixed tile size from the graph where the manifest has none.
void check_interface(std::string const& path, OnnxHeader& header, Manifest& manifest) {
    auto const refuse = [&](std::string const& rule) {
        return model_error(path + " breaks the model contract: " + rule + "; see docs/model-format.md");
    };
    Port const& output = header.outputs["change"];
    if (output.element_type != kFloat32 || (!output.shape.empty() && output.shape.size() != 3)) {
        throw refuse("it needs an output 'change', float32, N x H x W");
    }
    for (char const* name : {"pre", "post"}) {
        auto const quoted = std::string("'") + name + "'";
        auto const& [element_type, shape] = header.inputs[name];
        if (element_type != kUint8 || shape.size() != 4 || (shape[3] != 3 && shape[3] != kDynamic)) {
            throw refuse("it needs an input " + quoted + ", uint8, N x H x W x 3");
        }
        if (shape[0] != kDynamic) {
            throw refuse("the batch axis of " + quoted + " must be dynamic, not " + std::to_string(shape[0]));
        }
        uint64_t const height = shape[1], tile_size = manifest.tile_size;
        if (height != shape[2] || height > kMaxTile || (height && tile_size && height != tile_size)) {
            throw refuse(quoted + " must be dynamic in height and width, or square and equal to tile_size");
        }
        if (!tile_size) manifest.tile_size = static_cast<int64_t>(height);
    }
}

ModelFile open_plan(std::string const& path) {
    std::string const sidecar = path + ".json";
    if (!is_file(sidecar)) {
        throw model_error(path + " has no manifest: copy " + sidecar + " along with it, or use the ONNX file");
    }
    std::string const content = read_model_bytes(sidecar, kLargestManifest);
    return {path, parse_manifest(content, sidecar), true, std::hash<std::string>{}(content)};
}

}  // namespace

ModelFile parse_onnx(std::string_view content, std::string const& path) {
    OnnxHeader header;
    try {
        header = read_header(content);
    } catch (std::invalid_argument const& error) {
        throw model_error(path + " is not a whole ONNX model (" + error.what() + "): copy or export it again");
    }
    if (!header.metadata.count("cdedge")) {
        throw model_error(path + " has no 'cdedge' manifest: use `cdedge import`, or see docs/model-format.md");
    }
    Manifest manifest = parse_manifest(header.metadata["cdedge"], path);
    check_interface(path, header, manifest);
    return {path, std::move(manifest), false, std::hash<std::string_view>{}(content)};
}

ModelFile open_model_file(std::string const& path) {
    if (has_suffix(path, ".plan") || has_suffix(path, ".engine")) return open_plan(path);
    return parse_onnx(read_model_bytes(path), path);
}

bool is_file(std::string const& path) {
    struct stat status;
    return stat(path.c_str(), &status) == 0 && S_ISREG(status.st_mode);
}

std::string read_model_bytes(std::string const& path, int64_t largest) {
    auto const refuse = [&](std::string const& cause) { return model_error("cannot read model " + path + ": " + cause); };
    struct stat status;
    if (stat(path.c_str(), &status) != 0) throw refuse(std::generic_category().message(errno));
    if (!S_ISREG(status.st_mode)) throw refuse("it is not a file");  // opening a pipe would block
    if (status.st_size > largest) throw refuse("it is over " + std::to_string(largest) + " bytes");

    std::unique_ptr<FILE, int (*)(FILE*)> const file(fopen(path.c_str(), "rbe"), fclose);
    if (!file) throw refuse(std::generic_category().message(errno));
    std::string content(status.st_size, '\0');
    if (fread(content.data(), 1, content.size(), file.get()) != content.size()) throw refuse("it ended early");
    return content;
}

}  // namespace cdedge
