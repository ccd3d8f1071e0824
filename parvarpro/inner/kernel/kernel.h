/* What the files of the kernel share. Only module.c speaks to Python's arrays; `__init__.py` says what it is for. */
#ifndef PARVARPRO_KERNEL_H
#define PARVARPRO_KERNEL_H

/* One build serves every Python from 3.11 on. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdbool.h>

#pragma GCC visibility push(hidden)

/* sparse.c */

typedef struct Sparse Sparse;

/* Copies valid CSR arrays. NULL without memory. */
Sparse *sparse_new(int rows, int columns, const int *pointers, const int *indices, const double *entries);
void sparse_free(Sparse *M);
void sparse_apply(Sparse *M, const double *x, double *out);
void sparse_apply_adjoint(Sparse *M, const double *u, double *out);

/* matrix.c */

typedef struct {
    int rows, columns, dense_rows;
    Sparse *sparse;
    double dense[];
} Matrix;

/* Copies the dense rows, and the CSR arrays of those below. NULL without memory. */
Matrix *matrix_new(int columns, int dense_rows, const double *dense, int sparse_rows, const int *pointers,
                   const int *indices, const double *entries);
void matrix_free(Matrix *M);
void matrix_apply(Matrix *M, const double *x, double *out);
void matrix_apply_adjoint(Matrix *M, const double *u, double *out);

/* krylov.c */

/* SciPy's BLAS and Python's math.hypot, so that the rounding is that of the recurrences in Python. */
typedef struct {
    double (*ddot)(int *, const double *, int *, const double *, int *);
    void (*daxpy)(int *, double *, const double *, int *, double *, int *);
    void (*dgemv)(char *, int *, int *, double *, const double *, int *, const double *, int *, double *, double *,
                  int *);
    PyObject *hypot;
} Arithmetic;
extern Arithmetic arithmetic;

static inline double dot(int n, const double *left, const double *right)
{
    int one = 1;
    return arithmetic.ddot(&n, left, &one, right, &one);
}

static inline void add(int n, double *target, double factor, const double *vector)
{
    int one = 1;
    arithmetic.daxpy(&n, &factor, vector, &one, target, &one);
}

/* Calling `apply` sets z = P⁻¹v. Without a preconditioner it is NULL. */
typedef struct {
    PyObject *apply;
    double *v, *z;
} Preconditioner;

/* Negative iterations mean that a Python exception is set. */
typedef struct {
    Py_ssize_t iterations;
    bool exhausted;
} Outcome;

/* Whether `test` passes these norms: 1, 0, or -1 for an exception. Signals and threads get their turn inside it. */
int passes(PyObject *test, double residual_norm, double normal_residual_norm);
/* Both add the solution to x, which starts at zero. */
Outcome lsqr(Matrix *M, Preconditioner P, const double *rhs, double *x, double rhs_norm, PyObject *test,
             Py_ssize_t limit);
Outcome normal_cg(Matrix *M, Preconditioner P, const double *rhs, double *x, int kept, PyObject *test,
                  Py_ssize_t limit);

/* dense.c */

typedef struct Dense Dense;

/* For each of `count` parameters: the columns of A's derivative and then any offset's, each of `rows` entries. */
typedef struct {
    const double *values;
    int count, rows;
    bool has_offset;
} Tables;

/* Factors a matrix that is stored by rows. NULL without memory, and else to be given to `free`. `inverse_norm` is that
 * of R with unit columns, and infinite if the factor is of no use. */
Dense *dense_new(int rows, int columns, const double *entries, double *inverse_norm);
int dense_rows(const Dense *D);
int dense_columns(const Dense *D);
double dense_norm(Dense *D);
/* For `count` data, padded with zeros. Returns ‖ρ‖, or NaN if that is extreme; `slope` is ‖Mᵀρ‖ / ‖ρ‖. */
double dense_solve(Dense *D, int count, const double *data, double *x, double *residual, double *slope);
/* 1 if it has filled in R, c and the sizes, 0 if it declines, and -1 without memory. */
int dense_jacobian(Dense *D, Tables T, const double *x, const double *residual, bool is_full, double *R, double *c,
                   double *sizes);
/* Fills in the lengths of R's columns and −R⁻¹c. Returns the `inverse_norm`, which is infinite if it declines. */
double dense_step(int count, const double *R, const double *c, double *lengths, double *step);

/* petsc.c. Each returns false if it has set an exception. */

bool petsc_link(PyObject *address_of, int integer_bytes);
bool petsc_fill_shell(void *mat, Matrix *M);
/* `context` is a tuple of the test, and of a list for the exception that it may raise. */
bool petsc_set_test(void *ksp, PyObject *context);

#pragma GCC visibility pop

#endif
