// The contract that both inference backends meet.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "error.h"
#include "model_file.h"
#include "tiling.h"

namespace cdedge {

struct BackendOptions {
    int threads;
    int64_t max_side;  // no window is higher or wider
    std::string plugin_path;
    Log log;
};

// The buffers of one batch, for one thread at a time. Its destructor waits for a batch that is still running.
class Request {
public:
    struct Inputs {
        uint8_t *pre, *post;  // each N x H x W x 3
    };

    virtual ~Request() = default;
    virtual Inputs prepare(int64_t batch, Shape window) = 0;
    virtual void start() = 0;
    virtual float const* wait() = 0;  // N x H x W, valid until the next `prepare`
};

// A loaded model. It queues requests itself, so a caller that sits on its own cannot hold up another's.
class Backend {
public:
    char const* const name;
    int64_t const max_batch;
    size_t const depth;  // how many started requests keep the device busy

    Backend(char const* name, int64_t max_batch, size_t depth) : name(name), max_batch(max_batch), depth(depth) {}
    virtual ~Backend() = default;
    virtual std::unique_ptr<Request> make_request() = 0;  // the backend must outlive it
    virtual std::string runtime() const = 0;              // the version, device and settings that its answers depend on
    virtual size_t lanes() const { return 1; }            // ways of running a batch, which requests take in turn
};

std::unique_ptr<Backend> open_openvino(ModelFile const& model, BackendOptions const& options);
std::unique_ptr<Backend> open_tensorrt(ModelFile const& model, BackendOptions const& options);

inline Error wrong_output_shape(std::string const& path) {
    return model_error(path + " breaks the model contract: 'change' is not N x H x W like its inputs; " +
                       "see docs/model-format.md");
}

}  // namespace cdedge
