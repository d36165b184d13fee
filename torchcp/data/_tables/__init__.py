"""Tables, from files and frames alike: their columns' roles, their labels, and the way back into them."""

from .coding import code_against as code_against
from .coding import code_column as code_column
from .coding import columns_for as columns_for
from .footer import FOOTER_ROWS as FOOTER_ROWS
from .footer import count_footer as count_footer
from .layout import Layout as Layout
from .numerals import BadNumber as BadNumber
from .numerals import coded_numbers as coded_numbers
from .numerals import evident_mark as evident_mark
from .numerals import is_number as is_number
from .numerals import mostly_numbers as mostly_numbers
from .numerals import parse_numbers as parse_numbers
from .numerals import plain_number as plain_number
from .ordering import natural_order as natural_order
from .patch import Fill as Fill
from .patch import Patch as Patch
from .patch import free_name as free_name
from .patch import from_arrow as from_arrow
from .patch import patched as patched
from .patch import to_arrow as to_arrow
from .table import FrameTable as FrameTable
from .table import Table as Table
from .table import plain as plain
from .table import plain_name as plain_name
from .understanding import Request as Request
from .understanding import understand as understand
