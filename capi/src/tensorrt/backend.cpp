// Runs a plan, on TensorRT 10.3 to 11. Two lanes take batches in turn, so one copies while the other computes.
#include "backend.h"

#include <NvInferRuntime.h>

#include <algorithm>
#include <atomic>
#include <mutex>
#include <utility>
#include <vector>

#include "cache.h"
#include "tensorrt/cuda.h"
#include "tensorrt/plan_file.h"

namespace cdedge {
namespace {

using nvinfer1::DataType;
using nvinfer1::TensorIOMode;

constexpr int kLanes = 2;
constexpr int64_t kLargestTensor = INT32_MAX;  // elements

// TensorRT fails by returning null or false, and tells only its logger why.
class Logger final : public nvinfer1::ILogger {
public:
    // One for the process, never destroyed: TensorRT keeps the first that it is given.
    static Logger& shared() {
        static Logger* const logger = new Logger;
        return *logger;
    }

    // What TensorRT has said on this thread since the last call.
    static std::string take() { return std::exchange(said_, {}); }

    void log(Severity severity, char const* message) noexcept override {
        if (severity > Severity::kWARNING || !message) return;
        try {
            said_ += (said_.empty() ? "" : "; ") + std::string(message);
            if (said_.size() > kKept) said_.erase(0, said_.size() - kKept);
        } catch (std::bad_alloc const&) {  // the failure is still reported, without its reason
        }
    }

private:
    static constexpr size_t kKept = 1024;
    static inline thread_local std::string said_;
};

Error failure(std::string const& action, std::string const& way_out) {
    std::string const cause = Logger::take();
    return backend_error("TensorRT could not " + action + " (" + (cause.empty() ? "it gave no reason" : cause) +
                         "): " + way_out);
}

// As in cdedge/backends/tensorrt/plugin_library.py.
std::string default_plugin_path() {
    if (auto path = variable("CDEDGE_PLUGIN"); !path.empty()) return path;
    return cache_folder("plugin") + "/libcdedge_attention.so";
}

void load_plugin(nvinfer1::IPluginRegistry& registry, std::string path) {
    // As in kernels/plugin/attention_plugin.h.
    auto const is_loaded = [&] { return registry.getCreator("CdedgeAttention", "1", "cdedge") != nullptr; };
    if (is_loaded()) return;
    Logger::take();  // not finding it yet is no error
    if (path.empty()) path = default_plugin_path();
    if (!is_file(path)) {
        throw backend_error("the plan needs the attention plugin, but " + path +
                            " is missing: run `cdedge build-plugin`, or set options.plugin_path");
    }
    if (path.front() != '/') path = "./" + path;  // a bare name would be sought on the library path instead
    registry.loadLibrary(path.c_str());
    if (!is_loaded()) throw failure("load the attention plugin from " + path, "run `cdedge build-plugin`");
}

// Room for a batch, on the host or on the GPU.
struct Buffers {
    cuda::Memory pre, post, change;

    Buffers(cuda::Memory (*allocate)(size_t), int64_t pixels)
        : pre(allocate(pixels * kChannels)), post(allocate(pixels * kChannels)), change(allocate(pixels * sizeof(float))) {}
};

// An execution context on its own optimisation profile, with its stream and GPU buffers.
class Lane {
public:
    Lane(nvinfer1::ICudaEngine& engine, int profile, int64_t pixels, std::string const& path)
        : path_(path), device_(cuda::device_memory, pixels), context_(engine.createExecutionContext()) {
        if (!context_) throw failure("make an execution context", "free some GPU memory");
        if (!context_->setOptimizationProfileAsync(profile, stream_.get()) ||
            !context_->setTensorAddress("pre", device_.pre.get()) ||
            !context_->setTensorAddress("post", device_.post.get()) ||
            !context_->setTensorAddress("change", device_.change.get())) {
            throw failure("set up " + path, "build the plan again");
        }
    }

    ~Lane() { cudaStreamSynchronize(stream_.get()); }

    // Queues a batch from and to `host`. The event `done` follows it.
    void enqueue(Buffers const& host, int64_t batch, Shape window, cudaEvent_t done) {
        std::lock_guard const lock(lock_);
        cudaStream_t const stream = stream_.get();
        cuda::check(cudaStreamSynchronize(stream), "run the plan");  // a context must not change while it runs
        set_shape(batch, window);
        size_t const pixels = batch * window.pixels();
        auto const copy = [&](cuda::Memory const& to, cuda::Memory const& from, size_t bytes, cudaMemcpyKind kind) {
            cuda::check(cudaMemcpyAsync(to.get(), from.get(), bytes, kind, stream), "copy a batch");
        };
        try {
            copy(device_.pre, host.pre, pixels * kChannels, cudaMemcpyHostToDevice);
            copy(device_.post, host.post, pixels * kChannels, cudaMemcpyHostToDevice);
            if (!context_->enqueueV3(stream)) throw failure("run " + path_, "run `cdedge doctor`");
            copy(host.change, device_.change, pixels * sizeof(float), cudaMemcpyDeviceToHost);
            cuda::check(cudaEventRecord(done, stream), "record an event");
        } catch (...) {
            cudaStreamSynchronize(stream);  // `host` is about to be freed
            throw;
        }
    }

private:
    void set_shape(int64_t batch, Shape window) {
        nvinfer1::Dims const shape{4, {batch, window.height, window.width, kChannels}};
        if (!context_->setInputShape("pre", shape) || !context_->setInputShape("post", shape)) {
            throw failure("take windows of " + std::to_string(window.height) + " x " + std::to_string(window.width),
                          "build the plan again");
        }
        nvinfer1::Dims const output = context_->getTensorShape("change");
        if (output.nbDims != 3 || !std::equal(shape.d, shape.d + 3, output.d)) throw wrong_output_shape(path_);
    }

    std::string const path_;
    std::mutex lock_;
    cuda::Stream const stream_ = cuda::make_stream();
    Buffers const device_;
    std::unique_ptr<nvinfer1::IExecutionContext> const context_;
};

class TensorRtBackend final : public Backend {
public:
    // One request for each lane, and one more for the caller to fill.
    TensorRtBackend(std::string const& path, Plan const& plan, BackendOptions const& options)
        : Backend("tensorrt", plan.record.max_batch, kLanes + 1),
          pixels_(max_batch * options.max_side * options.max_side),
          runtime_(nvinfer1::createInferRuntime(Logger::shared())) {
        if (!runtime_) throw failure("start", "run `cdedge doctor`");
        if (plan.record.plugin) load_plugin(runtime_->getPluginRegistry(), options.plugin_path);
        engine_.reset(runtime_->deserializeCudaEngine(plan.data.data(), plan.data.size()));
        if (!engine_) throw failure("load " + path, "free some GPU memory, or build the plan again");
        if (!has("pre", TensorIOMode::kINPUT, DataType::kUINT8) ||
            !has("post", TensorIOMode::kINPUT, DataType::kUINT8) ||
            !has("change", TensorIOMode::kOUTPUT, DataType::kFLOAT)) {
            throw model_error(path + " breaks the model contract: it needs the uint8 inputs 'pre' and 'post', and " +
                              "the float32 output 'change'; see docs/model-format.md");
        }
        if (engine_->getProfileShape("pre", 0, nvinfer1::OptProfileSelector::kMAX).d[0] < max_batch) {
            throw model_error(path + ".json gives a larger max_batch than the plan takes: build the plan again");
        }
        // Last profile first: every new context starts out on profile 0.
        for (int profile = std::clamp(engine_->getNbOptimizationProfiles(), 1, kLanes); profile-- > 0;) {
            lanes_.push_back(std::make_unique<Lane>(*engine_, profile, pixels_, path));
        }
        if (auto const said = Logger::take(); !said.empty()) options.log(CDEDGE_LOG_WARNING, "TensorRT: " + said);
    }

    ~TensorRtBackend() override {
        cuda::DeviceScope const device;
        lanes_.clear();
        engine_.reset();
        runtime_.reset();
    }

    std::unique_ptr<Request> make_request() override;

    // A plan's manifest names its TensorRT and its GPU.
    std::string runtime() const override {
        int driver = 0;
        cudaDriverGetVersion(&driver);
        return "CUDA " + std::to_string(driver);
    }

    size_t lanes() const override { return lanes_.size(); }

    Lane& next_lane() { return *lanes_[turn_++ % lanes_.size()]; }

private:
    bool has(char const* name, TensorIOMode mode, DataType type) const {
        return engine_->getTensorIOMode(name) == mode && engine_->getTensorDataType(name) == type;
    }

    int64_t const pixels_;  // of the largest batch
    std::unique_ptr<nvinfer1::IRuntime> runtime_;
    std::unique_ptr<nvinfer1::ICudaEngine> engine_;
    std::vector<std::unique_ptr<Lane>> lanes_;
    std::atomic<size_t> turn_{0};
};

class TensorRtRequest final : public Request {
public:
    TensorRtRequest(TensorRtBackend& backend, int64_t pixels) : backend_(backend), host_(cuda::pinned_memory, pixels) {}

    ~TensorRtRequest() override { cudaEventSynchronize(done_.get()); }

    Inputs prepare(int64_t batch, Shape window) override {
        batch_ = batch;
        window_ = window;
        return {static_cast<uint8_t*>(host_.pre.get()), static_cast<uint8_t*>(host_.post.get())};
    }

    void start() override {
        cuda::DeviceScope const device;
        backend_.next_lane().enqueue(host_, batch_, window_, done_.get());
    }

    float const* wait() override {
        cuda::check(cudaEventSynchronize(done_.get()), "run the plan");
        return static_cast<float const*>(host_.change.get());
    }

private:
    TensorRtBackend& backend_;
    Buffers const host_;
    cuda::Event const done_ = cuda::make_event();
    int64_t batch_ = 0;
    Shape window_{};
};

std::unique_ptr<Request> TensorRtBackend::make_request() {
    cuda::DeviceScope const device;
    return std::make_unique<TensorRtRequest>(*this, pixels_);
}

}  // namespace

std::unique_ptr<Backend> open_tensorrt(ModelFile const& model, BackendOptions const& options) {
    Plan const plan = read_plan(model);
    if (plan.record.max_side < options.max_side) {
        throw argument_error(model.path + " takes windows of up to " + std::to_string(plan.record.max_side) +
                             " pixels, not " + std::to_string(options.max_side) +
                             ": set options.tile to the --tile that it was built with");
    }
    if (plan.record.max_batch > kLargestTensor / (options.max_side * options.max_side * kChannels)) {
        throw model_error(model.path + ".json gives a max_batch that no plan can have: build the plan again");
    }
    cuda::DeviceScope const device;
    return std::make_unique<TensorRtBackend>(model.path, plan, options);
}

}  // namespace cdedge
