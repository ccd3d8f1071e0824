/* The dense algebra of a small fit: QR of M, the solve for x, the Jacobian's triangle, and Gauss-Newton's step.
 *
 * inner/tiny.py and outer/linearizations/columns.py give the equations. Only the plain case is done here. Whatever is
 * near overflow, underflow or a loss of rank is declined, and left to the code in Python.
 *
 * QR is Gram and Schmidt's with every projection done twice, which keeps Q orthogonal to rounding: Giraud, Langou,
 * Rozložník and van den Eshof (2005), "Rounding error analysis of the classical Gram-Schmidt orthogonalization
 * process". Tall matrices are stored by columns, and triangles by rows.
 */
#include "kernel.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* A sum of squares between these has lost no term that matters to underflow, and products of two roots are finite. */
static const double LEAST_SQUARE = 1e-280, MOST_SQUARE = 1e280;
/* After k squarings, the norm of a matrix of n columns is short by less than log(n) / 2^(k + 1) of itself. */
enum { MOST_SQUARINGS = 16 };
/* A matrix of trace 1 has rank one, to rounding, if its square has a larger trace than this. */
static const double RANK_ONE = 1 - 1e-15;

struct Dense {
    int rows, columns;
    double *M, *Q, *R, *lengths, *scratch;
    double values[];
};

/* The 2-norm, or NaN outside the safe range. */
static double moderate_length(int n, const double *vector)
{
    double square = dot(n, vector, vector);
    return LEAST_SQUARE < square && square < MOST_SQUARE ? sqrt(square) : NAN;
}

/* Takes the first `count` columns of Q out of the vector, and puts their shares into every `stride`th place. */
static void project_out(int m, int count, const double *Q, double *vector, double *shares, int stride)
{
    for (int pass = 0; pass < 2; pass++)
        for (int i = 0; i < count; i++) {
            double share = dot(m, Q + (size_t)i * m, vector);
            add(m, vector, -share, Q + (size_t)i * m);
            shares[i * stride] = pass ? shares[i * stride] + share : share;
        }
}

/* Turns the columns into Q, and fills R. */
static bool orthogonalize(int m, int n, double *Q, double *R)
{
    memset(R, 0, (size_t)n * n * sizeof(double));
    for (int j = 0; j < n; j++) {
        double *column = Q + (size_t)j * m;
        project_out(m, j, Q, column, R + j, n);
        if (isnan(R[j * n + j] = moderate_length(m, column))) return false;
        double reciprocal = 1 / R[j * n + j];
        for (int i = 0; i < m; i++) column[i] *= reciprocal;
    }
    return true;
}

/* z = R⁻¹z, for the leading `count` rows and columns. */
static void solve_upper(int n, int count, const double *R, double *z)
{
    for (int i = count - 1; i >= 0; i--) {
        for (int j = i + 1; j < count; j++) z[i] -= R[i * n + j] * z[j];
        z[i] /= R[i * n + i];
    }
}

/* z = R⁻ᵀz. */
static void solve_lower(int n, const double *R, double *z)
{
    for (int j = 0; j < n; j++) {
        for (int i = 0; i < j; i++) z[j] -= R[i * n + j] * z[i];
        z[j] /= R[j * n + j];
    }
}

/* Fills in the lengths of R's columns, and returns the Frobenius norm of its inverse once they are all 1. */
static double unit_inverse_norm(int n, const double *R, double *lengths, double *scratch)
{
    double total = 0;
    for (int j = 0; j < n; j++) {
        for (int i = 0; i < n; i++) scratch[i] = R[i * n + j];
        if (isnan(lengths[j] = moderate_length(n, scratch))) return INFINITY;
        for (int i = j + 1; i < n; i++)
            if (scratch[i] != 0) return INFINITY;
        for (int i = 0; i <= j; i++) scratch[i] = i == j;
        solve_upper(n, j + 1, R, scratch);
        for (int i = 0; i <= j; i++) total += (lengths[i] * scratch[i]) * (lengths[i] * scratch[i]);
    }
    return isnan(total) ? INFINITY : sqrt(total);
}

/* Sets `square` to SᵀS over its trace, and returns that trace. */
static double unit_gram(int n, const double *S, double *square)
{
    double trace = dot(n * n, S, S);
    memset(square, 0, (size_t)n * n * sizeof(double));
    for (int k = 0; k < n; k++)
        for (int i = 0; i < n; i++) {
            double factor = S[k * n + i] / trace;
            for (int j = 0; j < n; j++) square[i * n + j] += factor * S[k * n + j];
        }
    return trace;
}

/* With G = RᵀR and a high power P of it, trace(GP) / trace(P) is a mean of G's eigenvalues, nearly all the largest. */
double dense_norm(Dense *D)
{
    int n = D->columns;
    double *gram = D->scratch, *powers[] = {gram + n * n, gram + 2 * n * n}, *power = gram;
    double trace = unit_gram(n, D->R, gram);
    for (int k = 0; k < MOST_SQUARINGS; k++) {
        bool is_rank_one = unit_gram(n, power, powers[k % 2]) > RANK_ONE;
        power = powers[k % 2];
        if (is_rank_one) break;
    }
    return sqrt(trace * dot(n * n, gram, power));
}

Dense *dense_new(int m, int n, const double *entries, double *inverse_norm)
{
    size_t size = (size_t)m * n, square = (size_t)n * n;
    Dense *D = malloc(sizeof(Dense) + (2 * size + 4 * square + n) * sizeof(double));
    if (!D) return NULL;
    D->rows = m, D->columns = n;
    D->M = D->values, D->Q = D->M + size, D->R = D->Q + size, D->lengths = D->R + square, D->scratch = D->lengths + n;
    for (int j = 0; j < n; j++)
        for (int i = 0; i < m; i++) D->M[(size_t)j * m + i] = entries[(size_t)i * n + j];
    memcpy(D->Q, D->M, size * sizeof(double));
    *inverse_norm = orthogonalize(m, n, D->Q, D->R) ? unit_inverse_norm(n, D->R, D->lengths, D->scratch) : INFINITY;
    return D;
}

int dense_rows(const Dense *D) { return D->rows; }

int dense_columns(const Dense *D) { return D->columns; }

/* z comes in as w and leaves with MᵀM z = Mᵀu − w; u becomes u − Mz. */
static void project(const Dense *D, double *u, double *z)
{
    int m = D->rows, n = D->columns;
    solve_lower(n, D->R, z);
    for (int j = 0; j < n; j++) z[j] = dot(m, D->Q + (size_t)j * m, u) - z[j];
    solve_upper(n, n, D->R, z);
    for (int j = 0; j < n; j++) add(m, u, -z[j], D->M + (size_t)j * m);
}

double dense_solve(Dense *D, int count, const double *data, double *x, double *residual, double *slope)
{
    int m = D->rows, n = D->columns;
    memcpy(residual, data, count * sizeof(double));
    memset(residual + count, 0, (m - count) * sizeof(double));
    memset(x, 0, n * sizeof(double));
    project(D, residual, x);
    double length = moderate_length(m, residual);
    for (int j = 0; j < n; j++) D->scratch[j] = dot(m, D->M + (size_t)j * m, residual) / length;
    *slope = sqrt(dot(n, D->scratch, D->scratch));
    return length;
}

int dense_jacobian(Dense *D, Tables T, const double *x, const double *residual, bool is_full, double *R, double *c,
                   double *sizes)
{
    int m = D->rows, n = D->columns, r = T.count;
    double *J = calloc((size_t)(r + 1) * m, sizeof(double)), *z = D->scratch;
    if (!J) return -1;
    bool is_plain = true;
    for (int j = 0; j < r; j++) {
        const double *table = T.values + (size_t)j * (n + T.has_offset) * T.rows;
        double *u = J + (size_t)j * m;
        for (int k = 0; k < n; k++) {
            add(T.rows, u, x[k], table + (size_t)k * T.rows);
            z[k] = is_full ? dot(T.rows, table + (size_t)k * T.rows, residual) : 0;
        }
        if (T.has_offset) add(T.rows, u, 1, table + (size_t)n * T.rows);
        is_plain &= !isnan(sizes[j] = moderate_length(m, u));
        project(D, u, z);
    }
    if ((is_plain = is_plain && orthogonalize(m, r, J, R))) {
        double *negated = J + (size_t)r * m;
        add(m, negated, -1, residual);
        project_out(m, r, J, negated, c, 1);
        is_plain = isfinite(dot(r * r, R, R) + dot(r, c, c));
    }
    free(J);
    return is_plain;
}

double dense_step(int n, const double *R, const double *c, double *lengths, double *step)
{
    double inverse_norm = unit_inverse_norm(n, R, lengths, step);
    for (int i = 0; i < n; i++) step[i] = -c[i];
    solve_upper(n, n, R, step);
    return inverse_norm;
}
