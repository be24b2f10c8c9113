/* The bootstrap filter of benchmarks/core/update.py's volatility model, fused by hand.
 *
 * It stands for the limit of speed, so it takes every short cut that leaves the answer right on
 * ordinary data: normals in single precision from a hash of a counter, weights that are never
 * logarithms, no predicted reading, and no copy to go back to. The compiler vectorises its loops
 * with the C library's exp, log, sin and cos.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define PHI 0.974324
#define SIGMA 0.169728
#define BETA 0.631817
enum { PAIRS = 256, TILE = 2 * PAIRS };

/* The finaliser of MurmurHash3. */
static inline uint32_t hashed(uint32_t word) {
    word = (word ^ (word >> 16)) * 0x85ebca6bu;
    word = (word ^ (word >> 13)) * 0xc2b2ae35u;
    return word ^ (word >> 16);
}

/* TILE standard normals by Box and Muller's method, for the counters from `first` on. */
static void draw(float *restrict noise, uint32_t first) {
    float lengths[PAIRS], angles[PAIRS];
    for (int pair = 0; pair < PAIRS; pair++) {
        float uniform = ((int32_t)(hashed(first + pair) >> 1) + 0.5f) / 2147483648.0f;
        lengths[pair] = sqrtf(-2.0f * logf(uniform));
        angles[pair] = (int32_t)hashed(first + PAIRS + pair) * (float)(M_PI / 2147483648.0);
    }
    /* In one loop the two would become sincos, which is not vectorised. */
    for (int pair = 0; pair < PAIRS; pair++) noise[pair] = lengths[pair] * sinf(angles[pair]);
    for (int pair = 0; pair < PAIRS; pair++) noise[PAIRS + pair] = lengths[pair] * cosf(angles[pair]);
}

/* Systematic resampling: mark where each particle's offspring begin, then fill in. */
static void resample(double *restrict to, const double *restrict from, double *restrict weights,
                     int *restrict marks, int size, double total, double reach) {
    for (int child = 0; child <= size; child++) marks[child] = 0;
    for (int parent = 1; parent < size; parent++) {
        reach += weights[parent - 1] * (size / total);
        marks[(int)reach] = parent;
    }
    int parent = 0;
    for (int child = 0; child < size; child++) {
        if (marks[child] > parent) parent = marks[child];
        to[child] = from[parent];
        weights[child] = 1.0;
    }
}

/* Writes the log likelihood, and the state's last mean and variance, to `answer`. */
void filter(const double *readings, int count, int size, uint32_t seed, double *answer) {
    double *memory = calloc(3 * size, sizeof(double));
    double *restrict states = memory, *restrict weights = memory + size, *spare = weights + size;
    int *marks = calloc(size + 2, sizeof(int));
    double before = size, loglik = 0, spread = SIGMA / sqrt(1 - PHI * PHI);
    uint32_t counter = hashed(seed + 1);
    float noise[TILE];
    for (int i = 0; i < size; i++) weights[i] = 1.0;
    for (int t = 0; t < count; t++, spread = SIGMA) {
        double half_square = 0.5 * pow(readings[t] / BETA, 2), share = 1 / before;
        double total = 0, total_squared = 0, moment = 0, second_moment = 0;
        for (int start = 0; start < size; start += TILE, counter += TILE) {
            draw(noise, counter);
            int stop = start + TILE < size ? start + TILE : size;
            for (int i = start; i < stop; i++) {
                double h = PHI * states[i] + spread * noise[i - start];
                double weight = share * weights[i] * exp(-0.5 * h - half_square * exp(-h));
                states[i] = h;
                weights[i] = weight;
                total += weight;
                total_squared += weight * weight;
                moment += weight * h;
                second_moment += weight * h * h;
            }
        }
        loglik += log(total / (BETA * sqrt(2 * M_PI)));
        answer[0] = loglik;
        answer[1] = moment / total;
        answer[2] = second_moment / total - answer[1] * answer[1];
        before = total;
        if (total * total < 0.5 * size * total_squared) {
            double *old = states;
            resample(spare, old, weights, marks, size, total, hashed(counter++) / 4294967296.0);
            states = spare;
            spare = old;
            before = size;
        }
    }
    free(memory);
    free(marks);
}
