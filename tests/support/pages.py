"""A report as a tree of nodes."""

import re
from dataclasses import dataclass, field
from html.parser import HTMLParser


@dataclass
class Node:
    tag: str
    attributes: dict
    children: list = field(default_factory=list)

    def walk(self):
        for child in self.children:
            if isinstance(child, Node):
                yield child
                yield from child.walk()

    def select(self, selector):
        """Descendants by tag, `#id` or `.class`."""
        return [
            node
            for node in self.walk()
            if selector in (node.tag, f"#{node.attributes.get('id')}")
            or selector in [f".{name}" for name in node.attributes.get("class", "").split()]
        ]

    def __getitem__(self, selector):
        return self.select(selector)[0]

    @property
    def text(self):
        parts = (child if isinstance(child, str) else child.text for child in self.children)
        return " ".join("".join(parts).split())

    def rows(self):
        return {
            row["th"].text: [cell.text for cell in row.select("td")]
            for body in self.select("tbody")
            for row in body.select("tr")
        }


class Tree(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Node("document", {})]

    def handle_starttag(self, tag, attributes):
        self.open[-1].children.append(node := Node(tag, dict(attributes)))
        self.open.append(node)
        if tag in ("meta", "link", "img"):
            self.open.pop()

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        self.open[-1].children.append(data)


def parsed(html):
    tree = Tree()
    tree.feed(html)
    return tree.open[0]


def numbers(text):
    return [float(found) for found in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text)]
