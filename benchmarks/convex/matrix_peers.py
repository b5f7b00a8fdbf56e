"""One peer on one game, for matrix_games.py: min v such that A x <= v, with x on the simplex.

Only the solver's call is timed.
"""

import json
import sys
import time

import numpy as np
import scipy.sparse


def highs(method, G, cost, limit):
    from scipy.optimize import linprog

    bounds = [(0, None)] * (len(cost) - 1) + [(None, None)]
    start = time.process_time()
    result = linprog(cost, G, np.zeros(len(G)), [1 - cost], [1], bounds, method, options={"time_limit": limit})
    seconds = time.process_time() - start
    return seconds, result.x[:-1] if result.success else None


def pdlp(G, cost, limit):
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    program, settings = pdlp.QuadraticProgram(), solvers_pb2.PrimalDualHybridGradientParams(num_threads=1)
    program.objective_vector, program.constraint_matrix = cost, scipy.sparse.csc_matrix(np.vstack([G, 1 - cost]))
    program.constraint_lower_bounds = np.r_[np.full(len(G), -np.inf), 1]
    program.constraint_upper_bounds = np.r_[np.zeros(len(G)), 1]
    program.variable_lower_bounds, program.variable_upper_bounds = (
        np.where(cost, -np.inf, 0),
        np.full(len(cost), np.inf),
    )
    settings.termination_criteria.time_sec_limit = limit
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute, criteria.eps_optimal_relative = 1e-6, 0
    start = time.process_time()
    result = pdlp.primal_dual_hybrid_gradient(program, settings)
    seconds, solved = (
        time.process_time() - start,
        result.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL,
    )
    return seconds, result.primal_solution[:-1] if solved else None


if __name__ == "__main__":
    name, A, limit = sys.argv[1], np.load(sys.argv[2]), float(sys.argv[3])
    G, cost = np.c_[A, -np.ones(len(A))], np.r_[np.zeros(A.shape[1]), 1.0]
    seconds, solution = pdlp(G, cost, limit) if name == "pdlp" else highs(name, G, cost, limit)
    report = {"seconds": seconds, "solved": solution is not None}
    if solution is not None:
        report["value"] = float((A @ (solution / solution.sum())).max())
    print(json.dumps(report))
