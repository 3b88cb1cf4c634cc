// A radius in time, which only modules with TIMED test. Two rows can be neighbours only if their
// times differ by at most `reach`. Rounding is monotone, so a span's ends bound all within it.
struct Window {
    const double* times;  // by slot
    double reach;
};

struct Span {
    double first, last;

    // Whether some time of this span is within `reach` of some time of the other; or all of all.
    __device__ bool meets(const Span& other, double reach) const {
        return other.first - last <= reach && first - other.last <= reach;
    }

    __device__ bool is_near(const Span& other, double reach) const {
        return other.last - first <= reach && last - other.first <= reach;
    }

    // That of all the lanes' spans.
    __device__ Span of_warp() const { return {warp_min(first), warp_max(last)}; }
};

__device__ inline Span span_of(const Window& window, int slot) {
    return {window.times[slot], window.times[slot]};
}
