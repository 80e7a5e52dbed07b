"""The thresholds that several parts of the search share. Lengths are in magnitudes."""

#: A change of loss is real beyond this many standard deviations of noise: five sigma.
SIGNIFICANT = 5
#: A change this many times the noise gives a slope to three digits, and a bend to one.
CLEAR = 1e3
#: A length is looked for by orders of magnitude, and a tenth of one counts as small beside it.
DECADE = 10
#: A step that is large, but stays where a curved manifold's chart is nearly flat.
LONG_STEP = 0.3
#: A step of a few radians folds a curved chart over. Flat space goes farther by repeating it.
LONGEST_STEP = 3
#: An event that is as likely as not has happened this often in a row once in 16 times.
PATIENCE = 4
#: Rounding in a short computation stays within this many times the precision.
ULPS = 10
#: A side job, such as measuring units or a final loss, gets at most one part in this many.
BUDGET_PARTS = 10
#: Measuring noise costs about 10 evaluations, which a budget below this cannot spare.
SMALL_BUDGET = 100
#: Keeps divisors from zero. Its square and its inverse's square fit float64.
TINY = 1e-100
#: A gain of this share of the loss is below √ε, all that a difference of float64 can promise.
NEGLIGIBLE = 1e-8
#: Beyond this many coordinates, factorising an n×n matrix takes longer than most losses.
LARGEST_DENSE = 1500
