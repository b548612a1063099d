/* M/M/1 IPA with SIMD across replications: SplitMix64 by counter, and glibc's vector logarithm. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 256
#define GAMMA 0x9E3779B97F4A7C15u

static inline double uniform(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    z = ((z ^ (z >> 31)) >> 12) | 0x3FF0000000000000u;
    double one_to_two;
    memcpy(&one_to_two, &z, sizeof z);
    return one_to_two - (1 - 0x1p-53);
}

/* Adds to sums the values and slopes of n replications, then their squares. LANES must divide n. */
void queue_ipa(double theta, long n, long horizon, double sums[4]) {
    for (long first = 0; first < n; first += LANES) {
        double time[LANES] = {0}, slope[LANES] = {0}, total[LANES] = {0}, total_slope[LANES] = {0};
        uint64_t state[LANES];
        for (int i = 0; i < LANES; i++) state[i] = (uint64_t)(first + i) * 2 * horizon * GAMMA;
        for (long t = 0; t < horizon; t++) {
#pragma omp simd
            for (int i = 0; i < LANES; i++) {
                double wait = time[i] + log(uniform(state[i] + GAMMA));
                double work = -log(uniform(state[i] += 2 * GAMMA));
                time[i] = (wait > 0 ? wait : 0) + theta * work;
                slope[i] = (wait > 0 ? slope[i] : 0) + work;
                total[i] += time[i];
                total_slope[i] += slope[i];
            }
        }
        for (int i = 0; i < LANES; i++) {
            double value = total[i] / horizon, derivative = total_slope[i] / horizon;
            sums[0] += value, sums[1] += derivative;
            sums[2] += value * value, sums[3] += derivative * derivative;
        }
    }
}
