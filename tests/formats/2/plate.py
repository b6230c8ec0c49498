from loads import SOURCE

import fem_inverse as fi


def plate(domain):
    return fi.diffusion(domain, source=SOURCE, values={"all": 0})
