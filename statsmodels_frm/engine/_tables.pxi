# Making a pair table ready to be walked by star.

def sort_stars(const int32_t[::1] left, const int32_t[::1] right, int64_t n):
    """A table's rows by subject and side: those where subject i is on side s are
    rows[bounds[2 i + s]:bounds[2 i + s + 1]]."""
    cdef int64_t k, bucket, m = left.shape[0]
    cdef int64_t[::1] bounds = np.zeros(2 * n + 2, np.int64)
    cdef int64_t[::1] rows = np.empty(2 * m, np.int64)
    cdef int64_t* first = &rows[0]
    with nogil:
        for k in range(m):
            bounds[2 * <int64_t>left[k] + 2] += 1
            bounds[2 * <int64_t>right[k] + 3] += 1
        for k in range(2, 2 * n + 2):
            bounds[k] += bounds[k - 1]
        for k in range(m):
            if k + 16 < m:
                frm_prefetch(first + bounds[2 * <int64_t>left[k + 16] + 1])
                frm_prefetch(first + bounds[2 * <int64_t>right[k + 16] + 2])
            bucket = 2 * <int64_t>left[k] + 1
            rows[bounds[bucket]] = k
            bounds[bucket] += 1
            bucket = 2 * <int64_t>right[k] + 2
            rows[bounds[bucket]] = k
            bounds[bucket] += 1
    return np.asarray(bounds)[: 2 * n + 1], np.asarray(rows)


def pack_rows(
    const int32_t[::1] left, const int32_t[::1] right, list columns,
    double[:, ::1] out, int64_t start, int64_t stop,
):
    """Copy rows start to stop - 1 into `out`: the two ids in its first column, then
    the `columns`."""
    cdef int c, width = out.shape[1]
    cdef int64_t k
    cdef const double[:] column
    cdef size_t[::1] sources = np.zeros(width, np.uintp)
    cdef int64_t[::1] strides = np.zeros(width, np.int64)
    for c in range(1, width):
        column = columns[c - 1]
        sources[c], strides[c] = <size_t>&column[0], column.strides[0] // 8
    with nogil:
        for k in range(start, stop):
            (<int32_t*>&out[k, 0])[0] = left[k]
            (<int32_t*>&out[k, 0])[1] = right[k]
            for c in range(1, width):
                out[k, c] = (<const double*>sources[c])[k * strides[c]]
