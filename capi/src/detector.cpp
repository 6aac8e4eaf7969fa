#include "detector.h"

#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <deque>

namespace cdedge {
namespace {

int usable_cores() {
    cpu_set_t cores;
    if (sched_getaffinity(0, sizeof cores, &cores) == 0) return CPU_COUNT(&cores);
    return static_cast<int>(std::max(1L, sysconf(_SC_NPROCESSORS_ONLN)));
}

std::unique_ptr<Backend> open_backend(ModelFile const& model, Tiling const& tiling, cdedge_options const& options) {
    if (!model.manifest.trained && !options.allow_untrained) {
        throw model_error(model.path + " has random weights, so its answers mean nothing: export trained weights, " +
                          "or set options.allow_untrained to time it");
    }
    [[maybe_unused]] BackendOptions const settings{options.threads ? options.threads : usable_cores(),
                                                   tiling.window(),
                                                   options.plugin_path ? options.plugin_path : "",
                                                   {options.log, options.log_user}};
#ifdef CDEDGE_WITH_TENSORRT
    if (model.is_plan) return open_tensorrt(model, settings);
#endif
#ifdef CDEDGE_WITH_OPENVINO
    if (!model.is_plan) return open_openvino(model, settings);
#endif
    throw backend_error(model.path + (model.is_plan ? " needs TensorRT" : " needs OpenVINO") +
                        ", which this libcdedge was built without: " +
                        (model.is_plan ? "give the ONNX file" : "make a plan with `cdedge build-engine`"));
}

// Fills a window beyond its `read` part by repeating the last column and row.
void pad(uint8_t* pixels, Shape read, Shape window) {
    int64_t const stride = window.width * kChannels;
    for (int64_t row = 0; row < read.height; ++row) {
        uint8_t* const line = pixels + row * stride;
        for (int64_t at = read.width * kChannels; at < stride; ++at) line[at] = line[at - kChannels];
    }
    for (int64_t row = read.height; row < window.height; ++row) {
        std::memcpy(pixels + row * stride, pixels + (read.height - 1) * stride, stride);
    }
}

void read_window(Scene& scene, Box const& window, uint8_t* pre, uint8_t* post) {
    Box const inside{window.top, window.left, std::min(window.bottom, scene.shape.height),
                     std::min(window.right, scene.shape.width)};
    scene.read(inside, pre, post, window.shape().width * kChannels);
    pad(pre, inside.shape(), window.shape());
    pad(post, inside.shape(), window.shape());
}

// NaN fails too. There is no early exit, so that the loop is vectorised.
bool are_probabilities(float const* values, int64_t count) {
    int32_t all = 1;
    for (int64_t index = 0; index < count; ++index) all &= (values[index] >= -1e-3f) & (values[index] <= 1.001f);
    return all;
}

void write_core(Scene& scene, Tile const& tile, float const* window, std::string const& model_path) {
    Shape const shape = tile.window.shape();
    if (!are_probabilities(window, shape.pixels())) {
        throw model_error(model_path + " gave values that are not probabilities: export it again, in FP32");
    }
    int64_t const offset = (tile.core.top - tile.window.top) * shape.width + tile.core.left - tile.window.left;
    scene.write(tile.core, window + offset, shape.width * sizeof(float));
}

}  // namespace

Detector::Detector(std::string const& path, cdedge_options const& options)
    : log_{options.log, options.log_user},
      model_(open_model_file(path)),
      tiling_(Tiling::for_model(model_.manifest, options.tile)),
      backend_(open_backend(model_, tiling_, options)),
      proof_(*backend_, model_, tiling_.window(), log_) {
    Manifest const& manifest = model_.manifest;
    info_.size = sizeof info_;
    info_.manifest = manifest.json.c_str();
    info_.name = manifest.name.c_str();
    info_.precision = manifest.precision.c_str();
    info_.terms = manifest.terms.c_str();
    info_.backend = backend_->name;
    info_.resolution = manifest.resolution;
    info_.threshold = options.threshold == CDEDGE_MODEL_THRESHOLD ? float(manifest.threshold) : options.threshold;
    info_.trained = manifest.trained;
    info_.tile = static_cast<int32_t>(tiling_.core);
    info_.window = static_cast<int32_t>(tiling_.window());

    if (!manifest.trained) log_(CDEDGE_LOG_WARNING, path + " has random weights: its answers mean nothing");
    log_(CDEDGE_LOG_INFO, "opened " + manifest.name + " (" + manifest.precision + ") on " + backend_->name +
                              ", in tiles of " + std::to_string(tiling_.core) + " pixels");
}

// Keeps several batches in the backend, so that this one thread's reading and writing overlap with inference.
void Detector::predict(Scene& scene, cdedge_monitor const& monitor) const {
    int64_t const total = tiling_.count(scene.shape);
    int64_t started = 0, done = 0;
    std::deque<Batch> running;
    while (done < total) {
        if (monitor.cancel && monitor.cancel(monitor.user)) throw Error(CDEDGE_CANCELLED, "cancelled by the caller");
        if (started < total && running.size() < backend_->depth) {
            running.push_back(start_batch(scene, started));
            started += running.back().tiles.size();
            continue;
        }
        Batch& batch = running.front();
        float const* window = batch.request->wait();
        for (Tile const& tile : batch.tiles) {
            write_core(scene, tile, window, model_.path);
            window += tile.window.shape().pixels();
            ++done;
            if (monitor.progress) monitor.progress(monitor.user, done, total);
        }
        keep_request(std::move(batch.request));
        running.pop_front();
    }
}

Detector::Batch Detector::start_batch(Scene& scene, int64_t first_tile) const {
    Batch batch{{tiling_.tile(scene.shape, first_tile)}, take_request()};
    Shape const shape = batch.tiles.front().window.shape();
    proof_.extend_to(shape);
    int64_t const end = std::min(first_tile + backend_->max_batch, tiling_.count(scene.shape));
    for (int64_t index = first_tile + 1; index < end; ++index) {
        Tile const tile = tiling_.tile(scene.shape, index);
        if (!(tile.window.shape() == shape)) break;
        batch.tiles.push_back(tile);
    }
    auto [pre, post] = batch.request->prepare(batch.tiles.size(), shape);
    for (Tile const& tile : batch.tiles) {
        read_window(scene, tile.window, pre, post);
        pre += shape.pixels() * kChannels;
        post += shape.pixels() * kChannels;
    }
    batch.request->start();
    return batch;
}

std::unique_ptr<Request> Detector::take_request() const {
    std::lock_guard const lock(idle_lock_);
    if (idle_.empty()) return backend_->make_request();
    auto request = std::move(idle_.back());
    idle_.pop_back();
    return request;
}

// Two callers' worth are kept, so that a burst of threads does not pin its buffers for good.
void Detector::keep_request(std::unique_ptr<Request> request) const {
    std::lock_guard const lock(idle_lock_);
    if (idle_.size() < 2 * backend_->depth) idle_.push_back(std::move(request));
}

}  // namespace cdedge
