"""What a step needs from its caller, and what the caller is told if it is missing."""

NO_CLOSURE = """{name}.step needs a closure, because it evaluates each batch at more than one point:

    def closure():
        loss = criterion(model(x), y)
        loss.backward()
        return loss
    optimizer.step(closure)

For a plain `loss.backward(); optimizer.step()` loop, use VRHalpernSOAP, or VRHalpernAdam with
variance_reduction=False."""

NO_SCALER = (
    "{name} evaluates a closure, whose gradients GradScaler cannot unscale. Use bfloat16 autocast, which needs no "
    "scaler, or call `scaler.step(optimizer)` with no closure: VRHalpernSOAP and VRHalpernAdam allow that with "
    "variance_reduction=False."
)

NO_FULL_CLOSURE = (
    "{name}.step needs a full_closure that leaves the mean gradient over all samples: call "
    "step(closure, full_closure). If a pass over the data is not possible, use VRHalpernSOAP."
)
