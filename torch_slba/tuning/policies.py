"""What both LayerwiseSLBA and AdaptiveSLBA take for a policy that acts in a simulator."""

#: An episode has at least so many actions.
LEAST_TICKS = 4
#: One return says too little about a change of more weights than this.
MOST_WEIGHTS = 2**16
#: Actions are bounded if a four times wilder dither changes the loss less than so many times as
#: much. Where they are not, as when a force is fitted, long steps do lasting harm.
LARGEST_GROWTH = 3.0
