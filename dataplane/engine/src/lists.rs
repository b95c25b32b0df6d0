//! Many lists through one slice of members, each of which is in at most one. Every step is O(1).
//!
//! The links are in the members, on cache lines that are in use anyway. A member with several is in
//! lists of several kinds at once.

/// Marks the number of a list, among those of members.
const LIST: u32 = 1 << 31;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Link {
    previous: u32,
    next: u32,
}

impl Default for Link {
    /// In no list.
    fn default() -> Self {
        Self { previous: u32::MAX, next: u32::MAX }
    }
}

pub(crate) trait Member<const KIND: usize> {
    fn link(&self) -> &Link;
    fn link_mut(&mut self) -> &mut Link;

    #[inline]
    fn is_listed(&self) -> bool {
        self.link().next != Link::default().next
    }
}

/// Names the field that holds a type's link for one kind of list.
macro_rules! member {
    ($type:ty, $($kind:ident => $field:ident),*) => {$(
        impl $crate::lists::Member<$kind> for $type {
            #[inline]
            fn link(&self) -> &$crate::lists::Link {
                &self.$field
            }

            #[inline]
            fn link_mut(&mut self) -> &mut $crate::lists::Link {
                &mut self.$field
            }
        }
    )*};
}
pub(crate) use member;

/// Each list is a circle through a link of its own, so a member can leave without saying which it is in.
#[derive(Debug)]
pub(crate) struct Lists<const KIND: usize>(Box<[Link]>);

impl<const KIND: usize> Lists<KIND> {
    pub fn new(lists: usize) -> Self {
        Self((0..lists as u32).map(|list| Link { previous: LIST | list, next: LIST | list }).collect())
    }

    #[inline]
    pub fn front(&self, list: usize) -> Option<u32> {
        Some(self.0[list].next).filter(|&first| first < LIST)
    }

    #[inline(always)]
    pub fn remove(&mut self, members: &mut [impl Member<KIND>], member: u32) {
        if members[member as usize].is_listed() {
            let Link { previous, next } = std::mem::take(members[member as usize].link_mut());
            self.join(members, previous, next);
        }
    }

    /// Takes the member from wherever it is.
    #[inline(always)]
    pub fn move_to_back(&mut self, members: &mut [impl Member<KIND>], list: usize, member: u32) {
        self.remove(members, member);
        self.join(members, self.0[list].previous, member);
        self.join(members, member, LIST | list as u32);
    }

    /// Moves all of `other` to the back of `list`.
    pub fn append(&mut self, members: &mut [impl Member<KIND>], list: usize, other: usize) {
        if self.front(other).is_some() {
            let Link { previous: last, next: first } = self.0[other];
            self.join(members, self.0[list].previous, first);
            self.join(members, last, LIST | list as u32);
            self.join(members, LIST | other as u32, LIST | other as u32);
        }
    }

    #[inline(always)]
    fn join(&mut self, members: &mut [impl Member<KIND>], previous: u32, next: u32) {
        self.link(members, previous).next = next;
        self.link(members, next).previous = previous;
    }

    #[inline(always)]
    fn link<'a>(&'a mut self, members: &'a mut [impl Member<KIND>], index: u32) -> &'a mut Link {
        if index < LIST { members[index as usize].link_mut() } else { &mut self.0[(index - LIST) as usize] }
    }
}

/// Moves the members into the empty `larger`, and exchanges the two, without allocating or freeing.
pub(crate) fn grow<T>(members: &mut Vec<T>, larger: &mut Vec<T>) {
    larger.append(members);
    std::mem::swap(members, larger);
}
