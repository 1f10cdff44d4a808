"""Every figure, number and claim of Benedikter, Zavoli and Colasurdo (AAS 19-763), computed from scratch."""

from comparisons.paper.files import write
from comparisons.paper.study import Plan, Study, reproduce
from comparisons.paper.summary import summary

__all__ = ["Plan", "Study", "reproduce", "summary", "write"]
