# A linear classifier against the worst mixture of the classes: convex-concave, and solved by VRHalpernCurvature.
format: 4
model: worst-group
ridge: 3e-2             # the weight of |W|^2 / 2
tol: 1e-3               # the residual to reach
