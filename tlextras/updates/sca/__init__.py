"""The ALS algorithms of the SCA models (Stegeman 2017, section 3).

`sca_t3` is one iteration of section 3.1, whose two steps have a file each. It serves
all five models but `sca_p`. The starting values of that section are in
`search.sca.starts`, and its rescaling after convergence in `results.sca.rescaling`.
"""
