"""The vacuum's constants, for the parts that work in SI units."""

#: CODATA 2022, in F/m and H/m.
EPSILON_0, MU_0 = 8.8541878188e-12, 1.25663706127e-6
