"""Self-contained HTML reports: `page` lays out sections, tables and the inline SVG that `plots` draws."""
