"""The mathematics on arrays: normalising, the DSTree, transforms, codes, bounds and kernels. No I/O."""
