"""Linear least squares: design matrices, model orders and streaming fits."""

from estimax.linear._designs import fir, fourier, polynomial
from estimax.linear._orders import LeaveOneOut, Orders, leave_one_out, order_recursive
from estimax.linear._rls import RecursiveFit
from estimax.linear._streaming import RLSState, rls_downdate, rls_initial, rls_update

__all__ = [
    "LeaveOneOut",
    "Orders",
    "RLSState",
    "RecursiveFit",
    "fir",
    "fourier",
    "leave_one_out",
    "order_recursive",
    "polynomial",
    "rls_downdate",
    "rls_initial",
    "rls_update",
]
