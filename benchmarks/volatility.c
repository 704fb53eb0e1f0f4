/* The benchmark's bootstrap filter by hand: stochastic volatility, systematic resampling at every step. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static const float TWO_PI = 6.2831853f;

/* A number in (0, 1) from a counter, by the SplitMix64 hash. It has no state, so loops over it vectorise. */
static inline float uniform(uint64_t counter) {
    uint64_t z = counter * 0x9E3779B97F4A7C15ull;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return ((int32_t)((z ^ (z >> 31)) >> 41) + 0.5f) / 8388608.0f;
}

static inline float normal(uint64_t counter) {
    return sqrtf(-2.0f * logf(uniform(2 * counter))) * cosf(TWO_PI * uniform(2 * counter + 1));
}

double log_likelihood(const float *y, int steps, int n, int seed, float mean, float persistence, float shock) {
    float *restrict h = malloc(n * sizeof *h), *restrict moved = malloc(n * sizeof *h);
    float *restrict weight = malloc(n * sizeof *h);
    int *restrict starts = malloc((n + 1) * sizeof *starts);
    uint64_t counter = (uint64_t)seed << 40;
    double total = 0;

    for (int i = 0; i < n; i++) h[i] = mean + shock / sqrtf(1 - persistence * persistence) * normal(counter + i);
    for (int t = 0; t < steps; t++) {
        counter += n + 1;
        float top = -1e30f, sum = 0;
        for (int i = 0; i < n; i++) {
            moved[i] = mean + persistence * (h[i] - mean) + shock * normal(counter + i);
            weight[i] = -0.5f * (moved[i] + y[t] * y[t] * expf(-moved[i]));
            top = fmaxf(top, weight[i]);
        }
        for (int i = 0; i < n; i++) sum += weight[i] = expf(weight[i] - top);
        total += top + log(sum / n) - 0.5 * log(TWO_PI);

        /* Count how many particles end before each slot, and sum the counts: there is no branch to mispredict. */
        float position = uniform(2 * (counter + n)), scale = n / sum;
        for (int i = 0; i <= n; i++) starts[i] = 0;
        for (int i = 0; i < n - 1; i++) {
            position += weight[i] * scale;
            starts[position < n ? (int)position : n]++;
        }
        for (int i = 0, ancestor = 0; i < n; i++) h[i] = moved[ancestor += starts[i]];
    }
    free(h), free(moved), free(weight), free(starts);
    return total;
}
