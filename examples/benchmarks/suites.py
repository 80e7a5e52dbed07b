"""Every suite, in the order of the report. To add one, list it here."""

from .ablation.suites import ABLATIONS
from .alignment.suite import ALIGNMENT
from .cost.accelerator import ACCELERATOR
from .cost.guided import GUIDED_COST
from .cost.suites import COST
from .general.suites import GENERAL
from .language.suite import LANGUAGE
from .manifolds import MANIFOLDS
from .networks.suite import NETWORKS
from .rough.suite import ROUGH
from .search.suites import SEARCH
from .served.suite import SERVED
from .tuner import TUNER

SUITES = {
    suite.name: suite
    for suite in (
        *GENERAL,
        *SEARCH,
        TUNER,
        ROUGH,
        NETWORKS,
        LANGUAGE,
        ALIGNMENT,
        SERVED,
        MANIFOLDS,
        *ABLATIONS,
        *COST,
        ACCELERATOR,
        *GUIDED_COST,
    )
}
#: What runs without ``--suites``.
DEFAULT_SUITES = [suite.name for suite in GENERAL]
