// Executes a launch on the calling thread, with a fiber for each lane of each resident block.
//
// A lane runs until it reaches a shuffle or a barrier, or polls a flag. Blocks, warps and lanes take turns in a
// seeded order, and each warp runs as far ahead as the barriers let it. This file is never instrumented: it
// tells the sanitizers about fibers and barriers, and about nothing else, so shuffles order no memory.
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdio>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

extern "C" {
#include "lane.h"

#if defined(THREAD_SANITIZER)
void* __tsan_get_current_fiber();
void* __tsan_create_fiber(unsigned);
void __tsan_switch_to_fiber(void*, unsigned);
void __tsan_acquire(void*);
void __tsan_release(void*);
constexpr bool ALWAYS_FIBERS = true;  // or no two lanes could race
#else
static void* __tsan_get_current_fiber() { return nullptr; }
static void* __tsan_create_fiber(unsigned) { return nullptr; }
static void __tsan_switch_to_fiber(void*, unsigned) {}
static void __tsan_acquire(void*) {}
static void __tsan_release(void*) {}
constexpr bool ALWAYS_FIBERS = false;
#endif
#if defined(ADDRESS_SANITIZER)
void __asan_poison_memory_region(const volatile void*, size_t);
void __asan_unpoison_memory_region(const volatile void*, size_t);
#else
static void __asan_poison_memory_region(const volatile void*, size_t) {}
static void __asan_unpoison_memory_region(const volatile void*, size_t) {}
#endif

// Saves this stack in *from and resumes the one in `to`. swapcontext would make a system call.
void switch_stacks(void** from, void* to);
}
asm(R"(.text
switch_stacks:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret)");

// Mirrored by `_Launch` in kernels.py.
struct Launch {
    void (*kernel)(Lane*, void**);
    void** arguments;
    uint32_t grid[3], block[3], shared_bytes, cooperative, interacts, sanitized, seed;
    uint32_t strict;  // all lanes must reach the same barrier. CuPy's own kernels let some leave early
    uint64_t loaded, most_loaded;  // results: bytes read by all blocks, and by the busiest
    uint64_t doubles, most_doubles;  // likewise the operations in double precision
    char fault[160];
};

namespace {
constexpr size_t SHARED_BYTES = 256 << 10, STACK_BYTES = 128 << 10;
constexpr unsigned WARP = 32, MAX_LANES = 1024, TSAN_NO_SYNC = 1;
constexpr unsigned CONCURRENT_BLOCKS = ALWAYS_FIBERS ? 3 : 1;
constexpr unsigned MOST_IDLE_ROUNDS = 100;  // in which lanes only poll, before that counts as a deadlock

enum State { RUNNABLE, POLLING, AT_SHUFFLE, AT_BARRIER, FINISHED };

struct Fiber {
    Lane lane;
    void *stack, *sanitizer_fiber;
    State state;
    int site;
    uint32_t mask, source, value, received;
};

// The place of one resident block. Its memory and fibers serve one block after another.
struct Slot {
    char *stacks, *shared;
    Fiber fibers[MAX_LANES];
    bool busy;
    unsigned barriers;
    long tokens[2], warp_tokens[MAX_LANES / WARP], start, end;  // addresses that stand for barriers
};

Launch* launch;
unsigned lanes;
std::vector<Slot*> slots;
Slot* slot;
Fiber* fiber;
void *scheduler_stack, *scheduler_fiber;
sigjmp_buf abandon;
std::minstd_rand random_order;
bool progressed;
uint32_t grid_workspace[4];

char* reserve(size_t bytes) {
    return static_cast<char*>(mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
}

void pause_lane(State state, int site) {
    fiber->state = state;
    fiber->site = site;
    __tsan_switch_to_fiber(scheduler_fiber, TSAN_NO_SYNC);
    switch_stacks(&fiber->stack, scheduler_stack);
}

void lane_main() {
    __tsan_acquire(&slot->start);
    launch->kernel(&fiber->lane, launch->arguments);
    __tsan_release(&slot->end);
    pause_lane(FINISHED, 0);
}

void place_lane(Lane& lane, unsigned block, unsigned index) {
    const uint32_t *g = launch->grid, *b = launch->block;
    lane = {{index % b[0], index / b[0] % b[1], index / b[0] / b[1]},
            {b[0], b[1], b[2]},
            {block % g[0], block / g[0] % g[1], block / g[0] / g[1]},
            {g[0], g[1], g[2]},
            index,
            slot->shared,
            launch->cooperative ? reinterpret_cast<uint64_t>(grid_workspace) : 0,
            0};
}

void start_block(unsigned block) {
    __asan_unpoison_memory_region(slot->shared, launch->shared_bytes);
    __asan_poison_memory_region(slot->shared + launch->shared_bytes, SHARED_BYTES - launch->shared_bytes);
    memset(slot->shared, 0xff, launch->shared_bytes);  // NaN as a float, and -1 as an integer
    for (unsigned i = 0; i < lanes; ++i) {
        Fiber& f = slot->fibers[i];
        place_lane(f.lane, block, i);
        f.state = RUNNABLE;
        if (!launch->interacts && !ALWAYS_FIBERS) continue;
        if (!f.sanitizer_fiber) f.sanitizer_fiber = __tsan_create_fiber(0);
        // Staggered, or the tops of all stacks would compete for the same cache sets.
        void** top = reinterpret_cast<void**>(slot->stacks + (i + 1) * STACK_BYTES - i % 64 * 576);
        top[-1] = nullptr;
        top[-2] = reinterpret_cast<void*>(lane_main);
        f.stack = top - 8;
    }
    slot->busy = true;
    __tsan_release(&slot->start);
}

void finish_block() {
    __tsan_acquire(&slot->end);
    uint64_t loaded = 0, doubles = 0;
    for (unsigned i = 0; i < lanes; ++i) loaded += slot->fibers[i].lane.loaded, doubles += slot->fibers[i].lane.doubles;
    launch->doubles += doubles;
    launch->most_doubles = std::max(launch->most_doubles, doubles);
    launch->loaded += loaded;
    launch->most_loaded = std::max(launch->most_loaded, loaded);
    slot->busy = false;
}

// Complete each shuffle at which all lanes of its mask have arrived.
bool complete_shuffles(Fiber* warp, unsigned width) {
    uint32_t ready = 0, seen = 0, absent = width == WARP ? 0 : ~0u << width;
    for (unsigned i = 0; i < width; ++i) {
        if (warp[i].state != AT_SHUFFLE || seen >> i & 1) continue;
        uint32_t arrived = 0;
        for (unsigned j = i; j < width; ++j)
            arrived |= uint32_t(warp[j].state == AT_SHUFFLE && warp[j].mask == warp[i].mask && warp[j].site == warp[i].site) << j;
        seen |= arrived;
        if (arrived == (warp[i].mask & ~absent)) ready |= arrived;
    }
    for (unsigned i = 0; i < width; ++i)
        if (ready >> i & 1) {
            warp[i].received = warp[warp[i].source].value;
            warp[i].state = RUNNABLE;
        }
    return ready;
}

void run_warp(Fiber* warp, unsigned width) {
    do {
        const unsigned offset = random_order(), step = random_order() | 1;  // an odd step visits every lane
        for (unsigned turn = 0; turn < WARP; ++turn) {
            const unsigned i = (offset + turn * step) % WARP;
            if (i >= width || warp[i].state > POLLING) continue;
            fiber = warp + i;
            if (launch->interacts || ALWAYS_FIBERS) {
                __tsan_switch_to_fiber(fiber->sanitizer_fiber, TSAN_NO_SYNC);
                switch_stacks(&scheduler_stack, fiber->stack);
            } else {
                launch->kernel(&fiber->lane, launch->arguments);
                fiber->state = FINISHED;
                fiber->site = 0;
            }
            progressed |= fiber->state != POLLING;
        }
    } while (launch->interacts && complete_shuffles(warp, width));
}

// Run the block in `slot` until it ends, or waits for another block.
void run_block() {
    unsigned warps[MAX_LANES / WARP];
    const unsigned count = (lanes + WARP - 1) / WARP;
    std::iota(warps, warps + count, 0);
    for (Fiber *first = slot->fibers, *last = first + lanes;; ++slot->barriers) {
        std::shuffle(warps, warps + count, random_order);
        for (unsigned i = 0; i < count; ++i) run_warp(first + warps[i] * WARP, std::min(WARP, lanes - warps[i] * WARP));
        if (std::any_of(first, last, [](Fiber& f) { return f.state == POLLING; })) return;
        if (std::any_of(first, last, [](Fiber& f) { return f.state == AT_SHUFFLE; }))
            fault("a lane in a shuffle's mask never arrived");
        if (std::all_of(first, last, [](Fiber& f) { return f.state == FINISHED; })) return finish_block();
        if (launch->strict && std::any_of(first, last, [&](Fiber& f) { return f.site != first->site; }))
            fault("divergent barrier");
        for (Fiber* f = first; f != last; ++f)
            if (f->state == AT_BARRIER) f->state = RUNNABLE;
    }
}

void run_grid() {
    const unsigned blocks = launch->grid[0] * launch->grid[1] * launch->grid[2];
    const unsigned resident = launch->cooperative ? blocks : std::min(blocks, CONCURRENT_BLOCKS);
    while (slots.size() < resident) slots.push_back(new Slot{reserve(MAX_LANES * STACK_BYTES), reserve(SHARED_BYTES)});
    std::vector<unsigned> waiting(blocks);
    std::iota(waiting.begin(), waiting.end(), 0);
    std::shuffle(waiting.begin(), waiting.end(), random_order);
    std::vector<Slot*> turns(slots.begin(), slots.begin() + resident);
    for (Slot* place : turns) place->busy = false;
    for (unsigned idle_rounds = 0;; idle_rounds = progressed ? 0 : idle_rounds + 1) {
        if (idle_rounds > MOST_IDLE_ROUNDS) fault("deadlock: a grid barrier that some block never reaches");
        for (Slot* place : turns)  // all start before any ends, or the sanitizer would take them for ordered
            if (!place->busy && !waiting.empty()) {
                slot = place;
                start_block(waiting.back());
                waiting.pop_back();
            }
        if (std::none_of(turns.begin(), turns.end(), [](Slot* place) { return place->busy; })) return;
        progressed = false;
        std::shuffle(turns.begin(), turns.end(), random_order);
        for (Slot* place : turns)
            if ((slot = place)->busy) run_block();
    }
}
}  // namespace

void fault(const char* what) {
    snprintf(launch->fault, sizeof launch->fault, "%s in block %u", what, slot->fibers[0].lane.ctaid[0]);
    if (launch->sanitized) {  // the sanitizers cannot follow a jump between stacks
        fprintf(stderr, "%s\n", launch->fault);
        _Exit(1);
    }
    siglongjmp(abandon, 1);
}

void block_barrier(int site) {
    void* token = &slot->tokens[slot->barriers % 2];
    __tsan_release(token);
    pause_lane(AT_BARRIER, site);
    __tsan_acquire(token);
}

uint32_t shuffle(uint32_t mask, uint32_t value, uint32_t source, int site) {
    if (!(mask >> fiber->lane.index % WARP & 1) || !(mask >> source & 1)) fault("a shuffle uses a lane outside its mask");
    fiber->mask = mask;
    fiber->value = value;
    fiber->source = source;
    pause_lane(AT_SHUFFLE, site);
    return fiber->received;
}

void warp_barrier(uint32_t mask, int site) {
    void* token = &slot->warp_tokens[fiber->lane.index / WARP];
    __tsan_release(token);
    shuffle(mask, 0, fiber->lane.index % WARP, site);
    __tsan_acquire(token);
}

void let_others_run() { pause_lane(POLLING, 0); }

// Afterwards `fault` is empty, or says what went wrong. An access to unmapped memory is a fault too.
extern "C" void execute(Launch* given) {
    static char signal_stack[1 << 16];
    launch = given;
    lanes = launch->block[0] * launch->block[1] * launch->block[2];
    random_order.seed(launch->seed + 1);
    scheduler_fiber = __tsan_get_current_fiber();
    memset(grid_workspace, 0, sizeof grid_workspace);
    if (launch->sanitized) return run_grid();

    struct sigaction ours = {}, theirs;
    ours.sa_handler = [](int) { fault("illegal address"); };
    ours.sa_flags = SA_ONSTACK | SA_NODEFER;
    stack_t our_stack = {signal_stack, 0, sizeof signal_stack}, their_stack;
    sigaltstack(&our_stack, &their_stack);
    sigaction(SIGSEGV, &ours, &theirs);
    if (!sigsetjmp(abandon, 0)) run_grid();
    sigaction(SIGSEGV, &theirs, nullptr);
    sigaltstack(&their_stack, nullptr);
}
