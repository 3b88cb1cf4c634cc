// Runs CUDA kernels on one CPU core, as a server that reads launches from standard input.
//
// Each CUDA thread is a fiber. A few blocks are resident at a time; a seeded scheduler lets whole
// warps and blocks run ahead of one another, and switches threads at every atomic and shared read.
// Lanes keep step only where a kernel says so, and all 32 must then be at the same call.
// Each array is copied to a heap block of its exact size, where AddressSanitizer guards it.

#include <fcntl.h>
#include <math.h>
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define UNCHECKED __attribute__((no_sanitize("address", "undefined"), noinline))

struct Dim { unsigned x; };
static Dim threadIdx, blockIdx, blockDim;
struct alignas(8) float2 { float x, y; };
struct alignas(8) int2 { int x, y; };
struct alignas(16) float4 { float x, y, z, w; };
struct alignas(16) int4 { int x, y, z, w; };

extern char __start_shared[] __attribute__((weak)), __stop_shared[] __attribute__((weak));

// Saves the callee's registers on this stack and resumes the other one (x86-64, System V).
extern "C" void switch_stack(void** from, void* to);
asm(".text\nswitch_stack:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov %rsi, %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n");

namespace host {

constexpr int WARP = 32, MOST_THREADS = 256, RESIDENT = 3, SHARED_BYTES = 48 << 10;
constexpr long STACK_BYTES = (64 << 10) + 320;  // not a power of two, for the cache's sake

// The operation that a warp's lanes are gathering for. Values alternate between two sets, since a
// lane may reach the next one before another has read this one's.
struct Warp {
    unsigned arrived, left, turn;
    long long values[2][WARP];
    unsigned votes[2];
};

// A thread's asynchronous copies that have not arrived, each with the number of its group.
struct Copies {
    struct { void* to; int4 value; unsigned group; } pending[16];
    unsigned size, groups;
};

struct Block {
    Copies copies[MOST_THREADS];
    Warp warps[MOST_THREADS / WARP];
    unsigned id;
    int alive, arrived, barrier_line;
    unsigned ready[MOST_THREADS / WARP];  // a bit for each lane that can run
    void* stacks[MOST_THREADS];
    char shared[SHARED_BYTES];
};

static Block blocks[RESIDENT], *block, *owner_of_shared;
static char* stack_memory;
static void* scheduler;
static void (*kernel)(const long long*);
static long long words[256], distances;
static unsigned long long random_state;

UNCHECKED static void fail(const char* why) {
    fprintf(stderr, "%s (block %u, thread %u)\n", why, blockIdx.x, threadIdx.x);
    _exit(1);
}

UNCHECKED static unsigned draw(unsigned limit) {
    random_state = random_state * 6364136223846793005ULL + 1442695040888963407ULL;
    return (random_state >> 33) % limit;
}

UNCHECKED static void yield() { switch_stack(&block->stacks[threadIdx.x], scheduler); }

UNCHECKED static void sleep() {
    block->ready[threadIdx.x / WARP] &= ~(1u << threadIdx.x % WARP);
    yield();
}

UNCHECKED static void wake_all(Block* b) {
    for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) b->ready[warp] = ~0u;
}

UNCHECKED static void barrier(int line) {
    if (block->arrived && block->barrier_line != line) fail("threads wait at different barriers");
    block->barrier_line = line;
    ++block->arrived;
    sleep();
}

// Waits for the whole warp. Returns the set that holds what each lane has brought.
UNCHECKED static unsigned exchange(long long value) {
    Warp& warp = block->warps[threadIdx.x / WARP];
    const unsigned lane = threadIdx.x % WARP, turn = warp.turn;
    if (warp.left) fail("a lane left while its warp has work in common");
    if (warp.arrived == 0) warp.votes[turn] = 0;
    warp.values[turn][lane] = value;
    warp.votes[turn] |= unsigned(value != 0) << lane;
    warp.arrived |= 1u << lane;
    if (warp.arrived != ~0u) {
        sleep();
        return turn;
    }
    warp.arrived = 0, warp.turn ^= 1;
    block->ready[threadIdx.x / WARP] = ~0u;
    return turn;
}

UNCHECKED static unsigned ballot(bool vote) {
    const unsigned turn = exchange(vote);
    return block->warps[threadIdx.x / WARP].votes[turn];
}

UNCHECKED static long long shuffle(long long value, int source) {
    if (source < 0 || source >= WARP) fail("there is no such lane");
    const unsigned turn = exchange(value);
    return block->warps[threadIdx.x / WARP].values[turn][source];
}

// Half of the copies arrive at once, and the others as late as they may.
UNCHECKED static void start_copy(void* to, int4 value) {
    Copies& copies = block->copies[threadIdx.x];
    if (draw(2) || copies.size == 16) memcpy(to, &value, sizeof value);
    else copies.pending[copies.size++] = {to, value, copies.groups};
}

UNCHECKED static void await_copies() {
    Copies& copies = block->copies[threadIdx.x];
    unsigned kept = 0;
    for (unsigned i = 0; i < copies.size; ++i) {
        const auto copy = copies.pending[i];
        if (copy.group + 1 >= copies.groups) copies.pending[kept++] = copy;
        else memcpy(copy.to, &copy.value, sizeof copy.value);
    }
    copies.size = kept;
}

UNCHECKED static int dot(int a, int b, int sum) {
    for (int shift = 0; shift < 32; shift += 8) sum += (signed char)(a >> shift) * (signed char)(b >> shift);
    return sum;
}

UNCHECKED static void thread_main() {
    kernel(words);
    Warp& warp = block->warps[threadIdx.x / WARP];
    if (warp.arrived) fail("a lane left while its warp has work in common");
    warp.left = 1;
    --block->alive;
    sleep();
}

UNCHECKED static void admit(Block* b, unsigned id) {
    b->id = id;
    b->alive = blockDim.x;
    b->arrived = 0;
    for (Warp& warp : b->warps) warp.arrived = warp.left = warp.turn = 0;
    wake_all(b);
    if (owner_of_shared == b) owner_of_shared = nullptr;
    memset(b->shared, 0xA5, __stop_shared - __start_shared);
    for (unsigned thread = 0; thread < blockDim.x; ++thread) {
        void** top = (void**)(stack_memory + ((b - blocks) * MOST_THREADS + thread + 1) * STACK_BYTES);
        b->copies[thread].size = b->copies[thread].groups = 0;
        top[-2] = (void*)thread_main;
        b->stacks[thread] = top - 8;
    }
}

// Runs one warp of the block for up to `turns` turns of each of its lanes.
UNCHECKED static void advance(Block* b, unsigned turns) {
    const long shared_bytes = __stop_shared - __start_shared;
    if (owner_of_shared != b && shared_bytes) {
        if (owner_of_shared) memcpy(owner_of_shared->shared, __start_shared, shared_bytes);
        memcpy(__start_shared, b->shared, shared_bytes);
        owner_of_shared = b;
    }
    block = b;
    blockIdx.x = b->id;
    const unsigned warps = blockDim.x / WARP;
    unsigned warp = draw(warps);
    for (unsigned tried = 0; !b->ready[warp]; warp = (warp + 1) % warps)
        if (++tried > warps) fail("lanes wait for one another at different places");
    for (; turns && b->ready[warp]; --turns) {
        for (unsigned step = 0, shuffle = draw(WARP); step < WARP; ++step) {
            if (!(b->ready[warp] >> (step ^ shuffle) & 1)) continue;
            threadIdx.x = warp * WARP + (step ^ shuffle);
            switch_stack(&scheduler, b->stacks[threadIdx.x]);
        }
    }
    if (b->arrived == 0 || b->arrived < b->alive) return;
    if (b->alive < (int)blockDim.x) fail("a thread left while others wait at a barrier");
    b->arrived = 0;
    wake_all(b);
}

// If `only` is not negative, runs just that block, the first and the last.
UNCHECKED static void run_grid(unsigned grid, long long only) {
    const bool between = 0 < only && only < grid - 1;
    const unsigned count = only >= 0 && grid > 2 ? 2 + between : grid;
    unsigned* order = (unsigned*)malloc(count * sizeof(unsigned));
    for (unsigned i = 0; i < count; ++i) order[i] = i + 1 == count ? grid - 1 : i;
    if (between) order[1] = only;
    for (unsigned i = count - 1; i > 0; --i) {
        const unsigned j = draw(i + 1), kept = order[i];
        order[i] = order[j];
        order[j] = kept;
    }
    const unsigned patience[] = {1, 4, 64, 1u << 30};
    const unsigned most_turns = patience[draw(4)];
    for (unsigned started = 0, finished = 0; finished < count;) {
        Block* b = blocks + draw(RESIDENT);
        if (b->alive == 0 && started < count) admit(b, order[started++]);
        if (b->alive == 0) continue;
        for (unsigned burst = 1 + draw(48); burst && b->alive; --burst) advance(b, 1 + draw(most_turns));
        finished += b->alive == 0;
    }
    free(order);
}

static void receive(void* place, long long size) {
    if (size && fread(place, size, 1, stdin) != 1) _exit(0);
}

// An array too large to copy comes as the name of a sparse file.
struct Region { long long size, writable, path_size, path_offset; };

static char* map_file(const Region& region, char** mapping) {
    char path[4096] = {};
    receive(path, region.path_size);
    const int file = open(path, O_RDWR);
    const long long end = region.path_offset + region.size;
    *mapping = (char*)mmap(nullptr, end + 4096, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (*mapping == MAP_FAILED) fail("a file cannot be mapped");
    close(file);
    ASAN_POISON_MEMORY_REGION(*mapping + end, 4096);
    return *mapping + region.path_offset;
}

static int serve(void (*const kernels[])(const long long*)) {
    stack_memory = (char*)mmap(nullptr, RESIDENT * MOST_THREADS * STACK_BYTES, PROT_READ | PROT_WRITE,
                               MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (;;) {
        struct { long long kernel, grid, threads, seed, only, words, regions, pointers; } launch;
        Region regions[64];
        char *data[64], *mappings[64];
        receive(&launch, sizeof launch);
        receive(words, launch.words * sizeof *words);
        receive(regions, launch.regions * sizeof *regions);
        for (int i = 0; i < launch.regions; ++i) {
            if (regions[i].path_size) data[i] = map_file(regions[i], mappings + i);
            else receive(data[i] = (char*)malloc(regions[i].size), regions[i].size);
        }
        for (int i = 0; i < launch.pointers; ++i) {
            struct { long long word, region, offset; } pointer;
            receive(&pointer, sizeof pointer);
            words[pointer.word] = (long long)(data[pointer.region] + pointer.offset);
        }
        if (launch.threads % WARP || launch.threads > MOST_THREADS) fail("unsupported block size");
        kernel = kernels[launch.kernel];
        blockDim.x = launch.threads;
        random_state = launch.seed;
        distances = 0;
        run_grid(launch.grid, launch.only);

        fwrite(&distances, sizeof distances, 1, stdout);
        for (int i = 0; i < launch.regions; ++i) {
            if (regions[i].path_size) {
                ASAN_UNPOISON_MEMORY_REGION(data[i] + regions[i].size, 4096);
                munmap(mappings[i], regions[i].path_offset + regions[i].size + 4096);
                continue;
            }
            if (regions[i].writable) fwrite(data[i], 1, regions[i].size, stdout);
            free(data[i]);
        }
        fflush(stdout);
    }
}

template <class T, int WORDS>
T argument(const long long* place) {
    static_assert((sizeof(T) + 7) / 8 == WORDS, "the parser and the compiler disagree on a size");
    T value;
    memcpy(&value, place, sizeof value);
    return value;
}

template <class T, class Change>
T atomic(T* place, Change change) {
    yield();
    const T old = *place;
    *place = change(old);
    return old;
}

template <class To, class From>
To bits(From from) {
    To to = 0;
    memcpy(&to, &from, sizeof to < sizeof from ? sizeof to : sizeof from);
    return to;
}

}  // namespace host

#define __device__
#define __global__
#define __launch_bounds__(...)
#define __shared__ __attribute__((section("shared")))
#define __syncthreads() host::barrier(__LINE__)
#define __syncwarp() host::exchange(0)
#define __ballot_sync(lanes, vote) host::ballot(vote)
#define __threadfence() host::yield()
#define __dp4a host::dot
#define INTERLEAVE() host::yield()
#define COUNT_DISTANCES(n) (host::distances += (n))
#define SIMULATED_COPIES

inline void start_copy(int* to, const int* from) { host::start_copy((int4*)to, *(const int4*)from); }
inline void commit_copies() { ++host::block->copies[threadIdx.x].groups; }
inline void await_copies() { host::await_copies(); }

template <class T> T atomicAdd(T* place, T value) { return host::atomic(place, [=](T old) { return old + value; }); }
template <class T> T atomicMin(T* place, T value) { return host::atomic(place, [=](T old) { return value < old ? value : old; }); }
template <class T> T atomicMax(T* place, T value) { return host::atomic(place, [=](T old) { return value > old ? value : old; }); }
template <class T> T atomicCAS(T* place, T expected, T value) { return host::atomic(place, [=](T old) { return old == expected ? value : old; }); }
template <class T> T atomicOr(T* place, T value) { return host::atomic(place, [=](T old) { return old | value; }); }

template <class T> T __shfl_sync(unsigned, T value, int source) { return host::bits<T>(host::shuffle(host::bits<long long>(value), source)); }
template <class T> T __shfl_xor_sync(unsigned lanes, T value, int flip) { return __shfl_sync(lanes, value, threadIdx.x % host::WARP ^ flip); }

inline int max(int a, int b) { return a < b ? b : a; }
inline int __popc(unsigned value) { return __builtin_popcount(value); }
inline int __float_as_int(float value) { return host::bits<int>(value); }
inline float __int_as_float(int value) { return host::bits<float>(value); }
inline double __dadd_rn(double a, double b) { return a + b; }
inline double __dmul_rn(double a, double b) { return a * b; }
inline long long __double_as_longlong(double value) { return host::bits<long long>(value); }
inline double __longlong_as_double(long long value) { return host::bits<double>(value); }
inline int __ffs(int value) { return __builtin_ffs(value); }
inline int __clz(int value) { return __builtin_clz(value); }
// The kernels give these a NaN only as b, and libm's cost a call each.
#define fminf(a, b) lesser<float>(a, b)
#define fmaxf(a, b) greater<float>(a, b)
