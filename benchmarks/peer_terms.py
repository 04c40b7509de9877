"""The parameters of the raced problems, for peers whose environment cannot import ours."""

SPOT, STRIKE, RATE, VOL = 100.0, 100.0, 0.02, 0.2
#: Every contract runs for a year, of this many fixings or observations.
DAYS = 252
V0, LONG_VARIANCE, KAPPA, VOL_OF_VOL, RHO = 0.04, 0.04, 2.0, 0.3, -0.7
BARRIER = 130.0
ASSETS, CORRELATION = 3, 0.5
#: The autocall's notional, its reference and its autocall barrier all equal the spot.
DATES, COUPON, KNOCK_IN = 4, 2.0, 70.0
