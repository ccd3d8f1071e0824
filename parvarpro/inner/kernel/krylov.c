/* The recurrences of methods/lsqr.py and methods/cg.py on one rank, operation for operation.
 *
 * Those modules give the equations and their sources. A change to either belongs here too, and the tests compare them.
 */
#include "kernel.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

Arithmetic arithmetic;

static const Outcome FAILED = {-1, false};

static void scale(int n, double *target, double factor)
{
    for (int i = 0; i < n; i++) target[i] *= factor;
}

static void swap(double **left, double **right)
{
    double *kept = *left;
    *left = *right;
    *right = kept;
}

static PyObject *call(PyObject *function, double first, double second)
{
    PyObject *left = PyFloat_FromDouble(first), *right = PyFloat_FromDouble(second);
    PyObject *result = left && right ? PyObject_CallFunctionObjArgs(function, left, right, NULL) : NULL;
    Py_XDECREF(left);
    Py_XDECREF(right);
    return result;
}

int passes(PyObject *test, double residual_norm, double normal_residual_norm)
{
    PyObject *result = call(test, residual_norm, normal_residual_norm);
    int verdict = result ? PyObject_IsTrue(result) : -1;
    Py_XDECREF(result);
    return verdict;
}

static bool hypotenuse(double first, double second, double *length)
{
    PyObject *result = call(arithmetic.hypot, first, second);
    if (!result) return false;
    *length = PyFloat_AsDouble(result);
    Py_DECREF(result);
    return true;
}

/* z = P⁻¹v, vᵀz and ‖v‖. z is NULL after an exception. */
typedef struct {
    const double *z;
    double energy, length;
} Preconditioned;

static Preconditioned preconditioned(Preconditioner P, int n, const double *v)
{
    double square = dot(n, v, v);
    if (!P.apply) return (Preconditioned){v, square, sqrt(square)};
    memcpy(P.v, v, n * sizeof(double));
    PyObject *result = PyObject_CallNoArgs(P.apply);
    if (!result) return (Preconditioned){NULL, 0, 0};
    Py_DECREF(result);
    return (Preconditioned){P.z, dot(n, v, P.z), sqrt(square)};
}

/* `work` holds zeros: two vectors over the rows and four over the columns. */
static Outcome run_lsqr(Matrix *M, Preconditioner P, const double *rhs, double *x, double beta, PyObject *test,
                        Py_ssize_t limit, double *work)
{
    int m = M->rows, n = M->columns;
    double *v = work, *next_v = v + n, *w = next_v + n, *direction = w + n, *u = direction + n, *next_u = u + m;
    memcpy(u, rhs, m * sizeof(double));
    matrix_apply_adjoint(M, u, v);
    for (int j = 0; j < n; j++) v[j] /= beta;
    Preconditioned p = preconditioned(P, n, v);
    if (!p.z) return FAILED;
    double phi_bar = beta, rho_bar = sqrt(fmax(p.energy, 0)), carry = 0, rho;
    for (Py_ssize_t iteration = 1; iteration <= limit; iteration++) {
        if (!(0 < p.energy && p.energy < INFINITY)) return (Outcome){iteration - 1, false};
        double alpha = sqrt(p.energy), reciprocal = 1 / alpha;
        for (int j = 0; j < n; j++) {
            direction[j] = p.z[j] * reciprocal;
            w[j] = direction[j] - carry * w[j];
        }
        matrix_apply(M, direction, next_u);
        add(m, next_u, -alpha / beta, u);
        swap(&u, &next_u);
        beta = sqrt(dot(m, u, u));
        if (!hypotenuse(rho_bar, beta, &rho)) return FAILED;
        double cosine = rho_bar / rho, sine = beta / rho;
        add(n, x, cosine * phi_bar / rho, w);
        phi_bar *= sine;
        if (!(beta > 0)) return (Outcome){iteration, false};
        matrix_apply_adjoint(M, u, next_v);
        scale(n, next_v, 1 / beta);
        add(n, next_v, -beta / alpha, v);
        swap(&v, &next_v);
        if (!(p = preconditioned(P, n, v)).z) return FAILED;
        int verdict = passes(test, phi_bar, p.length * fabs(cosine) * phi_bar);
        if (verdict) return verdict < 0 ? FAILED : (Outcome){iteration, false};
        alpha = sqrt(fmax(p.energy, 0));
        rho_bar = -cosine * alpha;
        carry = sine * alpha / rho;
    }
    return (Outcome){limit, true};
}

/* residual -= E Eᵀ residual, for the `count` columns E of `earlier`. */
static void orthogonalize(int n, double *residual, const double *earlier, int count, double *shares, double *part)
{
    int one = 1;
    double unit = 1, zero = 0;
    if (count == 1) {
        /* As NumPy does for a single row. */
        double share = dot(n, earlier, residual);
        for (int j = 0; j < n; j++) part[j] = share * earlier[j];
    } else {
        arithmetic.dgemv("T", &n, &count, &unit, earlier, &n, residual, &one, &zero, shares, &one);
        arithmetic.dgemv("N", &n, &count, &unit, earlier, &n, shares, &one, &zero, part, &one);
    }
    for (int j = 0; j < n; j++) residual[j] -= part[j];
}

/* `work` holds zeros: 3 + `kept` vectors over the columns, one over the rows, and `kept` numbers. */
static Outcome run_normal_cg(Matrix *M, Preconditioner P, const double *rhs, double *x, int kept, PyObject *test,
                             Py_ssize_t limit, double *work)
{
    int m = M->rows, n = M->columns;
    double *residual = work, *direction = residual + n, *product = direction + n, *earlier = product + n;
    double *image = earlier + (size_t)kept * n, *shares = image + m;
    memcpy(residual, rhs, n * sizeof(double));
    Preconditioned p = preconditioned(P, n, residual);
    if (!p.z) return FAILED;
    double first_length = p.length;
    memcpy(direction, p.z, n * sizeof(double));
    for (Py_ssize_t iteration = 1; iteration <= limit; iteration++) {
        double energy = p.energy;
        if (iteration <= kept) {
            double *newest = earlier + (iteration - 1) * n, length = sqrt(energy);
            for (int j = 0; j < n; j++) newest[j] = residual[j] / length;
        }
        matrix_apply(M, direction, image);
        double curvature = dot(m, image, image);
        if (!(0 < curvature && curvature < INFINITY && energy > 0)) return (Outcome){iteration - 1, false};
        matrix_apply_adjoint(M, image, product);
        add(n, x, energy / curvature, direction);
        add(n, residual, -energy / curvature, product);
        if (iteration <= kept) orthogonalize(n, residual, earlier, (int)iteration, shares, product);
        if (!(p = preconditioned(P, n, residual)).z) return FAILED;
        int verdict = passes(test, first_length, p.length);
        if (verdict) return verdict < 0 ? FAILED : (Outcome){iteration, false};
        double growth = p.energy / energy;
        for (int j = 0; j < n; j++) direction[j] = direction[j] * growth + p.z[j];
    }
    return (Outcome){limit, true};
}

static double *zeros(size_t count)
{
    double *values = calloc(count, sizeof(double));
    if (!values) PyErr_NoMemory();
    return values;
}

Outcome lsqr(Matrix *M, Preconditioner P, const double *rhs, double *x, double rhs_norm, PyObject *test,
             Py_ssize_t limit)
{
    double *work = zeros(2 * (size_t)M->rows + 4 * (size_t)M->columns);
    Outcome outcome = work ? run_lsqr(M, P, rhs, x, rhs_norm, test, limit, work) : FAILED;
    free(work);
    return outcome;
}

Outcome normal_cg(Matrix *M, Preconditioner P, const double *rhs, double *x, int kept, PyObject *test,
                  Py_ssize_t limit)
{
    double *work = zeros((3 + (size_t)kept) * M->columns + M->rows + kept);
    Outcome outcome = work ? run_normal_cg(M, P, rhs, x, kept, test, limit, work) : FAILED;
    free(work);
    return outcome;
}
