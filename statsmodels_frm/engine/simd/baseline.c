/* Two lanes, which GCC and Clang map to SSE2 or NEON. */
#ifdef __GNUC__
#define LANES 2
#define VARIANT frm_baseline
#define VARIANT_NAME "baseline"
#include "loops.h"
#endif
