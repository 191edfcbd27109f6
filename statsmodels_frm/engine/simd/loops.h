/* The table of loops. Each variant includes this with its own LANES. */
#include "simd.h"
#include "vec.h"

#include "special.h"

#include "family.h"
#include "gram.h"

static void combine(int op, double left, const double *right, double *out, int len) {
    const vec a = all(left), one = all(1), half = all(0.5);
#define OPERATOR(name, value)        \
    case name:                       \
        EACH(k) {                    \
            vec b = load(right + k); \
            store(out + k, value);   \
        }                            \
        break
    switch (op) {
        OPERATOR(FRM_DIFF, b - a);
        OPERATOR(FRM_DIFF_SWAPPED, a - b);
        OPERATOR(FRM_PINDEX, pick(less(a, b), one, only(equal(a, b), half)));
        OPERATOR(FRM_PINDEX_SWAPPED, pick(less(b, a), one, only(equal(a, b), half)));
        OPERATOR(FRM_ABSDIFF, magnitude(b - a));
        OPERATOR(FRM_SQDIFF, (b - a) * (b - a));
        OPERATOR(FRM_SUM, a + b);
        OPERATOR(FRM_PROD, a * b);
        OPERATOR(FRM_MIN, lower(a, b));
        OPERATOR(FRM_MAX, upper(a, b));
        OPERATOR(FRM_SAME, only(equal(a, b), one));
        OPERATOR(FRM_UNLIKE, pick(equal(a, b), all(0), one));
    default:
        EACH(k) store(out + k, a);
    }
#undef OPERATOR
}

static void indicate(double code, double value, const double *b, double *out, int len) {
    EACH(k) store(out + k, only(equal(load(b + k), all(code)), all(value)));
}

static void distance(int metric, const double *a, const double *b, long long stride,
                     int coordinates, double *out, int len) {
    EACH(k) store(out + k, all(0));
    for (int c = 0; c < coordinates; c++, a += stride, b += stride) {
        const vec left = all(*a);
        EACH(k) {
            vec gap = magnitude(load(b + k) - left), so_far = load(out + k);
            store(out + k, metric == FRM_CHEBYSHEV   ? upper(so_far, gap)
                           : metric == FRM_CITYBLOCK ? so_far + gap
                                                     : so_far + gap * gap);
        }
    }
    if (metric == FRM_EUCLIDEAN) EACH(k) store(out + k, root(load(out + k)));
}

static void multiply(const double *a, const double *b, double *out, int len) {
    EACH(k) store(out + k, load(a + k) * load(b + k));
}

INLINE void add_columns(double base, int first, const double *const *x,
                        const double *coef, int q, double *out, int len) {
    vec factor[5];
    const double *column[5];
    UNROLLED for (int c = 0; c < q; c++) factor[c] = all(coef[c]), column[c] = x[c];
    EACH(k) {
        vec sum = first ? all(base) : load(out + k);
        UNROLLED for (int c = 0; c < q; c++) sum += factor[c] * load(column[c] + k);
        store(out + k, sum);
    }
}

static void linear(double base, const double *const *x, const double *coef, int q,
                   double *out, int len) {
    if (q == 0) EACH(k) store(out + k, all(base));
#define ADD(size) add_columns(base, c == 0, x + c, coef + c, size, out, len)
    for (int c = 0; c < q; c += BLOCK) SIZED(ADD, q - c)
}

static double dot(const double *a, const double *b, int len) {
    double sum = 0;
    dots(&a, 1, b, len, &sum);
    return sum;
}

static void screen(const double *x, const double *weight, double *out, int len) {
    EACH(k) store(out + k, only(equal(load(x + k), load(x + k)), load(weight + k)));
}

static void blank(const double *x, const double *weight, double *out, int len) {
    EACH(k) store(out + k, only(positive(load(weight + k)), load(x + k)));
}

static void range(const double *x, const double *weight, int len, frm_range *out) {
    vec low = all(out->low), high = all(out->high);
    vec sum = all(0), weight_sum = all(0), rows = all(0);
    EACH(k) {
        vec value = load(x + k), wk = load(weight + k);
        mask used = positive(wk);
        low = lower(low, pick(used, value, all(INFINITY)));
        high = upper(high, pick(used, value, all(-INFINITY)));
        sum += only(used, wk * value);
        weight_sum += wk;
        rows += only(used, all(1));
    }
    for (int l = 0; l < LANES; l++) {
        if (LANE(low, l) < out->low) out->low = LANE(low, l);
        if (LANE(high, l) > out->high) out->high = LANE(high, l);
    }
    out->sum += total(sum);
    out->weight += total(weight_sum);
    out->rows += total(rows);
}

const frm_loops VARIANT = {
    VARIANT_NAME, combine, indicate, distance, multiply,    linear, dot,
    screen,       blank,   range,    family,   standardise, gram,   laplacian,
};
