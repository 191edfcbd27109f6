/* Plain C99, for any compiler. */
#define LANES 1
#define VARIANT frm_portable
#define VARIANT_NAME "portable"
#include "loops.h"
