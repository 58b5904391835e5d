"""Brownian banks as LightningDataModules."""

from datamodules.brownian import BrownianDataModule

__all__ = ["BrownianDataModule"]
