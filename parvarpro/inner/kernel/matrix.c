/* M as dense rows, which BLAS multiplies, above sparse ones. Either part may have no rows. */
#include "kernel.h"

#include <stdlib.h>
#include <string.h>

Matrix *matrix_new(int columns, int dense_rows, const double *dense, int sparse_rows, const int *pointers,
                   const int *indices, const double *entries)
{
    size_t size = (size_t)dense_rows * columns;
    Matrix *M = malloc(sizeof(Matrix) + size * sizeof(double));
    if (!M) return NULL;
    *M = (Matrix){dense_rows + sparse_rows, columns, dense_rows,
                  sparse_new(sparse_rows, columns, pointers, indices, entries)};
    if (size) memcpy(M->dense, dense, size * sizeof(double));
    if (M->sparse) return M;
    free(M);
    return NULL;
}

void matrix_free(Matrix *M)
{
    sparse_free(M->sparse);
    free(M);
}

/* To BLAS, rows in C's order are the columns of the transpose. */
static void dense_product(Matrix *M, char *form, const double *source, double kept_share, double *out)
{
    int one = 1;
    double unit = 1;
    if (M->dense_rows)
        arithmetic.dgemv(form, &M->columns, &M->dense_rows, &unit, M->dense, &M->columns, source, &one, &kept_share,
                         out, &one);
}

void matrix_apply(Matrix *M, const double *x, double *out)
{
    dense_product(M, "T", x, 0, out);
    sparse_apply(M->sparse, x, out + M->dense_rows);
}

void matrix_apply_adjoint(Matrix *M, const double *u, double *out)
{
    sparse_apply_adjoint(M->sparse, u + M->dense_rows, out);
    dense_product(M, "N", u, 1, out);
}
