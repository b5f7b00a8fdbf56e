# A linear classifier against the worst mixture of the classes: convex-concave, and solved by VRHalpernCurvature.
model: worst-group
ridge: null             # the weight of |W|^2 / 2; by default it falls with the size of the data
tol: 1e-3               # the residual to reach
