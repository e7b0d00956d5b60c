"""Baselines that know the links, which no real policy can.

They give each device the setting with the highest `delivery - price * energy`, where the price is in
delivered frames per mJ. With one price for all devices, no other choice delivers as much for less energy,
so sweeping the price traces the frontier of delivery against energy.
"""
