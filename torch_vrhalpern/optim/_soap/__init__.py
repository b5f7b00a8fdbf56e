"""The inside of `VRHalpernSOAP`. Begin with `update`, which has the whole step."""
