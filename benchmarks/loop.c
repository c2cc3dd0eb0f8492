/* The SIHRD closed loop by hand: the closed-form filter and one RK4 step a day, on blocks of members so that the
   compiler vectorises it. It keeps the final states, their peaks at the samples, and the integrals of u and u^2.
   It checks nothing. Arrays have a row for each quantity and a column for each member. */
#include <math.h>

enum { BLOCK = 16, STATES = 5 };

void run(long members, long days, const double *restrict p, const double *restrict start, double *restrict out) {
    const double contact = p[0] / p[5], gamma = p[1], lambda = p[2], nu = p[3], mu = p[4], leave = gamma + lambda + mu;
    const double beds = p[6], deaths = p[7], a_h = p[8], a_d = p[9], b_h = p[10], b_d = p[11];
    for (long first = 0; first < members; first += BLOCK) {
        double x[STATES][BLOCK], peak[STATES][BLOCK], effort[BLOCK] = {0}, cost[BLOCK] = {0};
        for (int i = 0; i < STATES; i++)
            for (int j = 0; j < BLOCK; j++) x[i][j] = peak[i][j] = start[i * members + first + j];
        for (long day = 0; day < days; day++)
            for (int j = 0; j < BLOCK; j++) {
                const double S = x[0][j], I = x[1][j], H = x[2][j];
                const double room_h = a_h * b_h * (beds - H) + (nu - a_h - b_h) * (lambda * I - nu * H) + leave * lambda * I;
                const double room_d = a_d * b_d * (deaths - x[4][j]) + (leave - a_d - b_d) * mu * I;
                const double u = fmin(fmax(1 - fmin(room_h / lambda, room_d / mu) / (contact * S * I), 0), 1);
                const double rate = contact * (1 - u);
                const double f1 = rate * S * I, h1 = lambda * I - nu * H;
                const double I2 = I + (f1 - leave * I) / 2, H2 = H + h1 / 2;
                const double f2 = rate * (S - f1 / 2) * I2, h2 = lambda * I2 - nu * H2;
                const double I3 = I + (f2 - leave * I2) / 2, H3 = H + h2 / 2;
                const double f3 = rate * (S - f2 / 2) * I3, h3 = lambda * I3 - nu * H3;
                const double I4 = I + f3 - leave * I3, H4 = H + h3, f4 = rate * (S - f3) * I4;
                const double f = (f1 + 2 * (f2 + f3) + f4) / 6;
                const double ill = (I + 2 * (I2 + I3) + I4) / 6, ward = (H + 2 * (H2 + H3) + H4) / 6;
                x[0][j] -= f;
                x[1][j] += f - leave * ill;
                x[2][j] += lambda * ill - nu * ward;
                x[3][j] += gamma * ill + nu * ward;
                x[4][j] += mu * ill;
                for (int i = 0; i < STATES; i++) peak[i][j] = fmax(peak[i][j], x[i][j]);
                effort[j] += u;
                cost[j] += u * u;
            }
        for (int j = 0; j < BLOCK; j++) {
            for (int i = 0; i < STATES; i++) {
                out[i * members + first + j] = x[i][j];
                out[(STATES + i) * members + first + j] = peak[i][j];
            }
            out[2 * STATES * members + first + j] = effort[j];
            out[(2 * STATES + 1) * members + first + j] = cost[j];
        }
    }
}
