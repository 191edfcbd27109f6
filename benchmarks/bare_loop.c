/* About the least that a pass of the logit rank model can cost on this machine: one
 * thread, five terms, the score and the Laplacian's sums, and nothing else.
 * speed.py builds it with -march=native and -ffast-math. */
enum { P = 5, BLOCK = 512 };

double bare_pass(long n, const double *restrict x, const double *restrict e,
                 const double *restrict y, double *restrict r_sum, double *restrict w_sum) {
    double kept = 0;
    for (long first = 0; first < n; first += BLOCK) {
        long last = first + BLOCK < n ? first + BLOCK : n;
        for (long i = 0; i < last; i++) {
            double rs = 0, ws = 0, m[P] = {0};
            for (long j = i < first ? first : i + 1; j < last; j++) {
                double mu = e[j] / (e[i] + e[j]), w = mu * (1 - mu);
                double r = (y[i] < y[j] ? 1 : y[i] == y[j] ? 0.5 : 0) - mu;
                rs += r, ws += w, r_sum[j] += r, w_sum[j] += w;
                for (int c = 0; c < P; c++) m[c] += w * x[c * n + j];
            }
            kept += rs + ws + m[0] + m[1] + m[2] + m[3] + m[4];
        }
    }
    return kept;
}
