"""The optimization algorithms, each in one public module or package: `idw_saea` is "idw-saea".

Each defines

- `Options`, a subclass of `options.AlgorithmOptions` whose fields all have defaults;
- `create(space, *, budget, seed, options) -> Algorithm`, which is cheap, and raises `OptionError`
  for a space that the algorithm cannot handle.

One that handles more than real variables and plain objectives lists what else in `HANDLES`.

A name that starts with an underscore is shared code, and no algorithm.
"""
