"""What is computed: one ALS iteration of each model.

`cp`, `tucker` and `tucker_core` hold the updates of CP and Tucker. `offsets` and
`penalties` say what those two change in them, and `sweeps` adds the data and their
gaps. `sca` has the models for sets. A constraint such as a spline gets each regression
to solve, in `tlextras.constraints`.

The code departs from the papers in two ways throughout. Every array has a leading
axis of S starts, and a factor is held transposed, as (S, R, I). Both let all starts
share one matrix product with the data. Nothing here calls NumPy.
"""
