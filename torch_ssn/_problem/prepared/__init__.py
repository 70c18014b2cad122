"""The prepared call: from the caller's tensors to one kernel call and one autograd node.

What depends only on the signature of a call is checked once. The values are checked by the kernel.
Whatever it does not accept in full takes the general way, which has all the errors and statuses.
"""

from .attempt import Unfinished, attempt
from .call import Call
from .fit import Fit
from .matching import call_of
from .program import Program

__all__ = ["Call", "Fit", "Program", "Unfinished", "attempt", "call_of"]
