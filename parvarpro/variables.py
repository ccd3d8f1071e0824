"""The names under which a result is stored, with their long names. docs/dataset.md describes them."""

INNER_STATUSES = ("converged", "stagnated", "max_iterations", "consistent", "breakdown", "stepped")

#: The values recorded at every iteration, with their long names.
HISTORY = {
    "objective": "objective, half the squared norm of the residual g = Mx - d",
    "criterion_value": "value of the criterion that y minimizes, with the prior",
    "lam_used": "regularization parameter",
    "gradient_norm": "norm of the criterion's gradient in y",
    "rre": "relative reconstruction error of x",
    "tolerance": "tolerance of the inner solve",
    "ratio": "ratio of the stopping test, from a fresh residual",
    "operator_norm": "2-norm of M, from below and within 1%",
    "inner_iterations": "iterations of the inner solves for x",
    "jacobian_iterations": "iterations of the solves for the Jacobian",
    "operator_products": "products with M or its transpose",
    "inner_status": "how the inner solve ended",
    "seconds": "seconds spent on this iteration",
}
DIAGNOSTICS = {
    "condition": "condition number of M",
    "x_error": "distance of x from the exact inner solution",
    "x_error_bound": "the paper's bound on the error in x",
    "residual_error": "distance of the residual from the exact one",
    "residual_error_bound": "the paper's bound on the error in the residual",
    "jacobian_error": "2-norm of the error in the Jacobian that the inexact x causes",
    "jacobian_error_bound": "the paper's bound on the error in the Jacobian",
    "exact_gradient_norm": "norm of the exact gradient of the objective",
}

TEXTS = {
    "message": "why the case ended as it did",
    "traceback": "traceback of the exception that failed the case",
    "schedule_used": "schedule that ran, with auto resolved",
    "warnings": "codes of the case's warnings, with spaces between",
    "conditions": "those of x_bounds, likelihood and tv that the problem has, with spaces between",
}
NUMBERS = {"noise_estimate": "norm of the noise relative to that of the clean data, estimated from the data"}
#: Arrays shaped like x: those that depend on the solver, and with them those that depend on [problem] only.
SOLUTIONS = {
    "x": "final solution x",
    "x_start": "x at the start y0, with the final regularization",
    "x_std": "standard deviation of x at the end",
    "x_samples": "draws of x from the posterior",
}
#: The draws that a study stores of each case.
SAMPLES = 20
ARRAYS = {**SOLUTIONS, "b": "data b", "x_true": "true x"}
#: Arrays like the data of a user's model, stored flat.
FIT_ARRAYS = {
    "fitted": "fitted values A(y)x + c(y) at the end",
    "residuals": "data less the fitted values",
    "weighted_residuals": "residuals on the scale of their noise; NaN for data that are left out",
}
#: They are stored unasked where each has at most so many values in the whole study: 8 MB.
UNASKED_FIT_VALUES = 1 << 20
#: That of the stored profile intervals.
LEVEL = 0.95
#: The other variables and the coordinates, but for those of the history.
LONG_NAMES = {
    "status": "how the case ended",
    "case_id": "hash of the case's settings and inputs",
    "n_iterations": "number of accepted steps",
    "wall_seconds": "seconds spent solving, without start-up or files",
    "y": "parameters y",
    "y_final": "parameters y at the end",
    "y_true": "parameters y with which the data were simulated",
    "y_std": "standard deviation of y at the end",
    "y_lower": "lower end of the 95% profile interval of y",
    "y_upper": "upper end of the 95% profile interval of y",
    "data_shape": "shape and kind of each dataset along datum",
    "datum": "entry of the flattened data",
    "diagnostics_estimated": "whether the diagnostics are estimates from iterative solves",
    "parameter": "name of the parameter",
    "iteration": "number of steps taken",
    "sample": "number of the draw",
    "index": "entry of x",
    "plane": "plane of the volume",
    "row": "row of the image",
    "column": "column of the image",
    "channel": "channel",
    "part": "part of a complex number",
    "dataset": "number of the dataset in the joint problem",
}
#: What the maps of a study over rows have besides. docs/many-fits.md describes them.
MAP_LONG_NAMES = {
    "x_final": "final solution x",
    "message_number": "place of the row's message in `messages`",
    "messages": "the distinct messages",
    "message_list": "number of the message",
}
#: The values of the last iterate that maps keep.
MAP_HISTORY = ("objective", "criterion_value", "lam_used", "rre")
#: The names that the axes of x have unless the user gives others.
GRID_AXES = ("index", "plane", "row", "column", "channel", "part", "dataset")
#: No axis of a map may bear these names. It may be called x or y, as they often are.
MAP_NAMES = {*TEXTS, *NUMBERS, *ARRAYS, *FIT_ARRAYS, *LONG_NAMES, *MAP_LONG_NAMES, *MAP_HISTORY, "cases"} - {
    "x",
    "y",
    "row",
    "column",
}
