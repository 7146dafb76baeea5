// Executes a launch: an OS thread for each running block, and a fiber for each of its lanes.
//
// A lane runs until it reaches a shuffle or a barrier. Warps, and lanes within them, take turns in a shuffled
// order, and each warp runs as far ahead as the barriers let it. This file is never instrumented: it tells
// the sanitizers about fibers and barriers, and about nothing else, so shuffles order no memory.
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <atomic>
#include <cstdio>
#include <cstring>
#include <mutex>
#include <numeric>
#include <random>
#include <vector>

#include "device.h"

extern "C" {
#if defined(THREAD_SANITIZER)
void* __tsan_get_current_fiber();
void* __tsan_create_fiber(unsigned);
void __tsan_destroy_fiber(void*);
void __tsan_switch_to_fiber(void*, unsigned);
void __tsan_acquire(void*);
void __tsan_release(void*);
#else
static void* __tsan_get_current_fiber() { return nullptr; }
static void* __tsan_create_fiber(unsigned) { return nullptr; }
static void __tsan_destroy_fiber(void*) {}
static void __tsan_switch_to_fiber(void*, unsigned) {}
static void __tsan_acquire(void*) {}
static void __tsan_release(void*) {}
#endif
#if defined(ADDRESS_SANITIZER)
void __asan_poison_memory_region(const volatile void*, size_t);
void __asan_unpoison_memory_region(const volatile void*, size_t);
#else
static void __asan_poison_memory_region(const volatile void*, size_t) {}
static void __asan_unpoison_memory_region(const volatile void*, size_t) {}
#endif
}

constexpr size_t SHARED_BYTES = 64 << 10, STACK_BYTES = 64 << 10;
constexpr unsigned WARP = 32, MAX_LANES = 1024, CONCURRENT_BLOCKS = 3, TSAN_NO_SYNC = 1;

__thread Extent threadIdx, blockIdx, blockDim, gridDim;
__thread __align__(16) unsigned char shared_memory[SHARED_BYTES];

#if defined(__x86_64__)  // swapcontext makes a system call, which would be most of the emulator's time
struct Context {
    void* stack;
};
extern "C" void switch_context(Context* from, Context* to);
asm(R"(.text
switch_context:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov (%rsi), %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret)");
static void make_context(Context* context, char* stack, void (*entry)()) {
    void** top = reinterpret_cast<void**>(stack + STACK_BYTES);
    top[-1] = nullptr;
    top[-2] = reinterpret_cast<void*>(entry);
    context->stack = top - 8;
}
#else
using Context = ucontext_t;
static void switch_context(Context* from, Context* to) { swapcontext(from, to); }
static void make_context(Context* context, char* stack, void (*entry)()) {
    getcontext(context);
    context->uc_stack = {stack, 0, STACK_BYTES};
    makecontext(context, entry, 0);
}
#endif

namespace {
enum State { RUNNABLE, AT_SHUFFLE, AT_BLOCK_BARRIER, AT_GRID_BARRIER, FINISHED };

struct Lane {
    Context context;
    void* fiber;
    State state;
    int line;
    unsigned mask, source;
    double value, received;
};

struct Launch {
    void (*kernel)(void**);
    void** arguments;
    unsigned blocks, lanes, shared_bytes, workers, seed;
    bool cooperative;
    char* message;
    std::atomic<bool> failed{false};
    std::atomic<unsigned> arrivals{0}, exits{0};
    long tokens[2] = {};  // addresses that stand for the grid barrier; successive ones alternate

    void fail(const char* what, int line = 0) {
        if (!failed.exchange(true)) snprintf(message, 256, "%s (block %u, line %d)", what, blockIdx.x, line);
    }
};

struct Block {
    Launch* launch;
    unsigned worker;
    char* stacks;
    pthread_t thread;
    Context context;
    void* fiber;
    std::vector<Lane> lanes;
    std::minstd_rand random;
    unsigned barriers = 0, grid_barriers = 0;
    long tokens[2] = {}, start = 0, end = 0;
};

__thread Block* block;

void pause_lane(State state, int line) {
    Lane& lane = block->lanes[threadIdx.x];
    lane.state = state;
    lane.line = line;
    __tsan_switch_to_fiber(block->fiber, TSAN_NO_SYNC);
    switch_context(&lane.context, &block->context);
}

void lane_main() {
    for (;;) {
        __tsan_acquire(&block->start);
        block->launch->kernel(block->launch->arguments);
        __tsan_release(&block->end);
        pause_lane(FINISHED, 0);
    }
}

// Complete each shuffle at which all lanes of its mask have arrived.
bool complete_shuffles(Lane* warp) {
    unsigned ready = 0;
    for (unsigned i = 0; i < WARP; ++i) {
        if (warp[i].state != AT_SHUFFLE || ready >> i & 1) continue;
        unsigned arrived = 0;
        for (unsigned j = 0; j < WARP; ++j)
            arrived |= unsigned(warp[j].state == AT_SHUFFLE && warp[j].mask == warp[i].mask && warp[j].line == warp[i].line) << j;
        if (arrived == warp[i].mask) ready |= arrived;
    }
    for (unsigned i = 0; i < WARP; ++i)
        if (ready >> i & 1) {
            warp[i].received = warp[warp[i].source].value;
            warp[i].state = RUNNABLE;
        }
    return ready;
}

void run_warp(unsigned first) {
    Lane* warp = &block->lanes[first];
    do {
        const unsigned offset = block->random(), step = block->random() | 1;  // an odd step visits every lane
        for (unsigned turn = 0; turn < WARP && !block->launch->failed; ++turn) {
            const unsigned i = (offset + turn * step) % WARP;
            if (warp[i].state != RUNNABLE) continue;
            threadIdx.x = first + i;
            __tsan_switch_to_fiber(warp[i].fiber, TSAN_NO_SYNC);
            switch_context(&block->context, &warp[i].context);
        }
    } while (!block->launch->failed && complete_shuffles(warp));
}

void wait_for_grid(int line) {
    Launch& launch = *block->launch;
    if (!launch.cooperative) return launch.fail("grid barrier in a launch that is not cooperative", line);
    const unsigned everyone = ++block->grid_barriers * launch.blocks;
    for (++launch.arrivals; launch.arrivals < everyone && !launch.failed; sched_yield())
        if (launch.exits && launch.arrivals < everyone) launch.fail("divergent grid barrier", line);
}

void run_block() {
    Launch& launch = *block->launch;
    std::vector<unsigned> warps(launch.lanes / WARP);
    std::iota(warps.begin(), warps.end(), 0);
    memset(shared_memory, 0xff, launch.shared_bytes);  // NaN as a float, and −1 as an integer
    __tsan_release(&block->start);
    while (!launch.failed) {
        for (Lane& lane : block->lanes) lane.state = RUNNABLE;
        std::shuffle(warps.begin(), warps.end(), block->random);
        for (unsigned warp : warps) run_warp(warp * WARP);
        const Lane& first = block->lanes[0];
        for (const Lane& lane : block->lanes)
            if (lane.state == AT_SHUFFLE) launch.fail("a lane in a shuffle's mask never arrived", lane.line);
        for (const Lane& lane : block->lanes)
            if (lane.state != first.state || lane.line != first.line)
                launch.fail("divergent barrier", std::max(lane.line, first.line));
        if (first.state == FINISHED) break;
        if (first.state == AT_GRID_BARRIER) wait_for_grid(first.line);
        ++block->barriers;
    }
    __tsan_acquire(&block->end);
}

void* worker_main(void* argument) {
    block = static_cast<Block*>(argument);
    Launch& launch = *block->launch;
    block->fiber = __tsan_get_current_fiber();
    block->random.seed(launch.seed * 64 + block->worker + 1);
    block->lanes.resize(launch.lanes);
    blockDim.x = launch.lanes;
    gridDim.x = launch.blocks;
    __asan_unpoison_memory_region(block->stacks, (launch.lanes + 1) * STACK_BYTES);
    __asan_poison_memory_region(shared_memory + launch.shared_bytes, SHARED_BYTES - launch.shared_bytes);
    for (unsigned i = 0; i < launch.lanes; ++i) {
        block->lanes[i].fiber = __tsan_create_fiber(0);
        // Staggered, or the tops of all stacks would compete for the same cache sets.
        make_context(&block->lanes[i].context, block->stacks + (i + 1) * STACK_BYTES - i % 32 * 320, lane_main);
    }
    for (blockIdx.x = block->worker; blockIdx.x < launch.blocks && !launch.failed; blockIdx.x += launch.workers) run_block();
    ++launch.exits;
    for (Lane& lane : block->lanes) __tsan_destroy_fiber(lane.fiber);
    __asan_unpoison_memory_region(shared_memory, SHARED_BYTES);
    return nullptr;
}

void fail_lane(const char* what, int line) {
    block->launch->fail(what, line);
    pause_lane(FINISHED, line);
}
}  // namespace

void emulator::barrier(bool whole_grid, int line) {
    void* token = whole_grid ? &block->launch->tokens[block->grid_barriers % 2] : &block->tokens[block->barriers % 2];
    __tsan_release(token);
    pause_lane(whole_grid ? AT_GRID_BARRIER : AT_BLOCK_BARRIER, line);
    __tsan_acquire(token);
}

double emulator::shuffle_xor(unsigned mask, double value, int distance, int width, int line) {
    Lane& lane = block->lanes[threadIdx.x];
    const unsigned me = threadIdx.x % WARP, other = me ^ distance;
    if (width < 1 || width > int(WARP) || width & (width - 1)) fail_lane("a shuffle's width is no power of two", line);
    lane.source = other / width > me / width ? me : other;  // a lane cannot read from a later group
    if (!(mask >> me & 1) || !(mask >> lane.source & 1)) fail_lane("a shuffle uses a lane outside its mask", line);
    lane.mask = mask;
    lane.value = value;
    pause_lane(AT_SHUFFLE, line);
    return lane.received;
}

// Called by the checks that -fsanitize=alignment,null compiles in. Its argument starts with a source location.
struct Location {
    const char* file;
    unsigned line;
};
extern "C" void __ubsan_handle_type_mismatch_v1(Location* where, void* address) {
    fail_lane(address ? "misaligned access" : "null pointer", where->line);
}

// Returns 0, or 1 with the fault in message[256].
extern "C" int launch_kernel(void (*kernel)(void**), void** arguments, unsigned blocks, unsigned lanes,
                             unsigned shared_bytes, bool cooperative, unsigned seed, char* message) {
    static std::mutex one_at_a_time;
    static std::vector<char*> stacks;
    const std::lock_guard<std::mutex> guard(one_at_a_time);
    const unsigned workers = cooperative ? blocks : std::min(blocks, CONCURRENT_BLOCKS);
    Launch launch{kernel, arguments, blocks, lanes, shared_bytes, workers, seed, cooperative, message};
    while (stacks.size() < workers)
        stacks.push_back(static_cast<char*>(mmap(nullptr, (MAX_LANES + 1) * STACK_BYTES, PROT_READ | PROT_WRITE,
                                                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0)));
    std::vector<Block> running(workers);
    for (unsigned i = 0; i < workers; ++i) {
        running[i].launch = &launch;
        running[i].worker = i;
        running[i].stacks = stacks[i];
        pthread_create(&running[i].thread, nullptr, worker_main, &running[i]);
    }
    for (Block& worker : running) pthread_join(worker.thread, nullptr);
    return launch.failed;
}
