"""How a year's recruits are split among its quarters."""

import jax
import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy.fisheries.lookups import sum_by
from admbpy.fisheries.stock_arrays import StockArrays


def recruitment_shares(m: ad.Model, stock: StockArrays) -> jax.Array | np.ndarray:
    """Each quarter's share of a nursery's recruits in each year: as the `recruitment` table gives it, or fitted.

    A nursery that has any `share_sd` gets the parameters `season`, its usual shares. Each quarter whose `share_sd` is
    above 0 gets a `season_deviation` for each year, which is added to the log of its odds and has a normal penalty.

    Args:
        m: The model that gets the parameters.
        stock: A `Stock`.

    Returns:
        Shape (nurseries, years, 4). The four shares of a year sum to one.

    Examples:
        >>> import admbpy as ad
        >>> from admbpy import fisheries
        >>> def model(m):
        ...     print(fisheries.recruitment_shares(m, fisheries.Stock(m))[0, 0].sum())
        >>> objective = ad.objective(model, ad.example("hake_stock"))
        1.0
    """
    shape = len(stock.nurseries), len(stock.years), 4
    fitted = ~np.isnan(stock.share_sd).all(1, keepdims=True) & (stock.season > 0)
    if not fitted.any():
        return np.broadcast_to(stock.season[:, None], shape)

    def laid_out(values: jax.Array, where: np.ndarray) -> jax.Array:
        """From a row for each true element of ``where``, to (nurseries, columns, 4) with zeros elsewhere."""
        return sum_by(values, np.flatnonzero(where), where.size).reshape(*where.shape, -1).swapaxes(1, 2)

    names = np.array([[f"{stock.zones[zone]} Q{quarter}" for quarter in (1, 2, 3, 4)] for zone in stock.nurseries])
    usual = m.proportions("season", stock.season[fitted], np.nonzero(fitted)[0], labels=names[fitted])
    shares = laid_out(usual, fitted) + np.where(fitted, 0, stock.season)[:, None]

    varies = stock.share_sd > 0
    if varies.any():
        start = np.zeros((varies.sum(), len(stock.years)))
        deviations = m.param("season_deviation", start, labels=(names[varies], stock.years))
        m.prior("season_deviations", deviations, ad.Normal(0, stock.share_sd[varies][:, None]))
        odds = shares * jnp.exp(laid_out(deviations, varies))
        shares = odds / odds.sum(-1, keepdims=True)
    return jnp.broadcast_to(shares, shape)
