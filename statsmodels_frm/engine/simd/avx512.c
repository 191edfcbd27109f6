#include "simd.h"

#ifdef FRM_X86
#include <immintrin.h>
#include <math.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx2,fma")
#endif

#define LANES 8
#define VARIANT frm_avx512
#define VARIANT_NAME "avx512"
#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
