"""The model Hessian B = Σ UᵢᵀBᵢUᵢ: exact, Gauss-Newton, dense or limited-memory per group."""
